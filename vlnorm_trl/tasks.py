"""The tasks: what a row must hold, how it becomes a prompt, and which reward checks it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .errors import InputError, check_choice

_PREAMBLE = (
    "Below, a user sets a problem and an assistant solves it. "
    "The assistant works the problem through before it gives an answer.\n"
)


@dataclass(frozen=True)
class Task:
    name: str
    prompt_fields: tuple[str, ...]
    reward_fields: tuple[str, ...]
    template: str | None
    reward: str | None

    def check_template(self, template: str) -> None:
        if not self.prompt_fields:
            raise InputError(f"`task: {self.name}` takes its prompts as written, so it has no `prompt_template`.")
        if missing := [f"{{{name}}}" for name in self.prompt_fields if f"{{{name}}}" not in template]:
            raise InputError(f"`prompt_template` lacks {' and '.join(missing)}, which `task: {self.name}` needs.")

    def render(self, template: str, row: Mapping[str, Any]) -> str:
        r"""Only the task's own fields are filled in, in one pass, so `\boxed{}` and braces in a question stay."""
        return re.sub(r"\{(\w+)\}", lambda m: str(row[m[1]]) if m[1] in self.prompt_fields else m[0], template)


TASKS = {
    "countdown": Task(
        name="countdown",
        prompt_fields=("nums", "target"),
        reward_fields=("nums", "target"),
        template=_PREAMBLE + "User: Make {target} from the numbers {nums}. Use each of them exactly once, with "
        "+, -, *, / and brackets. Reason inside <think> </think> tags, then put the expression alone inside "
        "<answer> </answer> tags, like <answer>(7 - 3) * 5</answer>.\nAssistant: <think>",
        reward="vlnorm_rewards.countdown_reward",
    ),
    "math": Task(
        name="math",
        prompt_fields=("question",),
        reward_fields=("answer",),
        template=_PREAMBLE + "User: {question}\nReason inside <think> </think> tags, then put the final result in "
        "\\boxed{} inside <answer> </answer> tags.\nAssistant: <think>",
        reward="vlnorm_rewards.math_reward",
    ),
    "custom": Task(name="custom", prompt_fields=(), reward_fields=(), template=None, reward=None),
}


def get_task(name: str) -> Task:
    check_choice("task", name, TASKS)
    return TASKS[name]
