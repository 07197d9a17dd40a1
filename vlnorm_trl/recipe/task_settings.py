"""The recipe keys for the task and its data. Apart from settings.py, so that `vlnorm data` need not import TRL."""

from dataclasses import dataclass
from typing import Any

from vlnorm_rewards.forms import FORMS

from ..data import templates
from ..data.tasks import Task, get_task
from ..errors import InputError, check_choice, check_range

Code = dict[str, Any] | str  # a dotted path, or one with arguments


@dataclass
class TaskArguments:
    """The recipe keys that are neither trainer nor model settings. docs/options.md explains each."""

    task: str | None = None
    dataset_name: list[str] | str | None = None
    dataset_config: str | None = None
    dataset_train_split: str = "train"
    dataset_test_split: str = "test"
    dataset_columns: dict[str, str] | str | None = None
    eval_datasets: dict[str, Any] | str | list[str] | None = None
    max_eval_questions: int | None = None
    prompt_template: str | list[dict[str, str]] | None = None
    chat_prompts: bool = False
    max_prompt_length: int | None = None
    reward_funcs: list[Code] | None = None
    format_credit: float = 0.0
    soft_punishment_tokens: int = 0
    system_prompt: str | None = None
    keep_prompts: bool = False
    answer_form: str | None = None
    list_golds: str = "first"
    decimal_comma: bool | None = None
    chat_template: str | None = None
    trainer_class: Code | None = None
    callbacks: list[Code] | None = None
    tools: list[Code] | None = None
    environment_factory: Code | None = None
    rollout_func: Code | None = None
    compute_metrics: Code | None = None
    code_folders: list[str] | None = None
    # As in `trl grpo`.
    reward_model_name_or_path: str | None = None
    datasets: list[dict[str, Any]] | None = None
    test_split_size: float | None = None
    streaming: bool = False
    dataset_streaming: bool = False
    fill_columns: bool | None = None  # None fills them in, unless a stored run did not

    def __post_init__(self) -> None:
        if self.task is None and not (self.reward_funcs or self.reward_model_name_or_path or self.environment_factory):
            raise InputError("The recipe needs `task: countdown`, `task: math`, or its own `reward_funcs`.")
        if isinstance(self.dataset_columns, str):
            raise InputError("`dataset_columns` must be a mapping, like {question: Problem, answer: Result}.")
        templates.check_form(self.prompt_template)
        check_choice("list_golds", self.list_golds, ("first", "parts"))
        if self.answer_form is not None:
            check_choice("answer_form", self.answer_form, FORMS)
            if self.task == "countdown":
                raise InputError("`answer_form` is for math. CountDown's answers stand in `<answer>` tags.")
        check_range("max_eval_questions", self.max_eval_questions, 1)
        check_range("max_prompt_length", self.max_prompt_length, 1)
        check_range("format_credit", self.format_credit, 0, 0.5)
        check_range("soft_punishment_tokens", self.soft_punishment_tokens, 0)

    @property
    def definition(self) -> Task:
        return get_task(self.task or "custom")

    @property
    def uses_own_verifier(self) -> bool:
        return not self.reward_funcs or self.definition.reward in [path_of(entry) for entry in self.reward_funcs]


def path_of(entry: Code) -> str:
    return entry if isinstance(entry, str) else str(entry.get("path"))
