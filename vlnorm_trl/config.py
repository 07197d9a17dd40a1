"""`GRPOConfig` with the aggregation, sampling and speed options. docs/options.md explains each."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

from trl import GRPOConfig

from .credentials import StoredWithoutSecrets
from .errors import InputError, check_choice, check_range
from .weights import AGGREGATIONS, GROUP_AGGREGATIONS

OBJECTIVES = ("clipped", "cispo", "sapo", "vespo")
CORRECTION_OF_SEGMENTS = {
    "vllm_importance_sampling_correction": True,
    "vllm_importance_sampling_mode": "token_truncate",
}
_FOLLOW_A_METRIC = ("reduce_lr_on_plateau", "greedy")  # schedulers
_BASELINES = ("grpo", "dapo", "dr_grpo")
_REFUSED_LOSS_TYPES = {
    "bnpo": "it normalises within each micro-batch, so its gradient depends on the batch layout. Use `dapo`",
    "luspo": "it is an aggregation of its own. `aggregation: dr_grpo` with `vl_max_length: 1` has the same weights",
}
_RANGES: dict[str, tuple[float, float]] = {
    "vl_alpha": (0, 1),
    "top_p": (0, 1),
    "min_p": (0, 1),
    "top_entropy_quantile": (0, 1),
    **dict.fromkeys(("beta", "epsilon", "epsilon_high", "learning_rate", "temperature", "top_k"), (0, math.inf)),
    **dict.fromkeys(
        (
            "vl_max_length", "vl_min_length", "responses_per_step", "dynamic_sampling_max_rounds",
            "dynamic_sampling_oversample", "max_nonfinite_steps", "max_tokens_per_pass", "max_rows_per_generate",
            "max_completion_length", "num_generations_eval", "num_iterations", "generation_batch_size",
            "steps_per_generation", "gradient_accumulation_steps", "per_device_train_batch_size",
            "per_device_eval_batch_size", "segment_tokens",
        ),
        (1, math.inf),
    ),
    "num_generations": (2, math.inf),
    "seed": (0, 2**32 - 1),
}  # fmt: skip
_CHOICES = {
    "importance_sampling_level": ("token", "sequence"),
    "multi_objective_aggregation": ("sum_then_normalize", "normalize_then_sum"),
    "vllm_mode": ("colocate", "server"),
}
# `prompt_mean` and `balanced` would ignore any other value of these.
GROUP_MODES_NEED = {"aggregation_scope": "group", "vl_alpha": 1.0, "vl_min_length": 1, "vl_max_length": None}


def _option(default: Any, help: str) -> Any:
    return field(default=default, metadata={"help": help})


class _UnsavedToken(str):
    """The Trainer pickles its arguments into training_args.bin and uploads that. This pickles as None."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()

    def __deepcopy__(self, memo: Any) -> "_UnsavedToken":
        return self


class _Implied(str):
    """A value that the user did not name. It follows the other settings, also through `dataclasses.replace`."""


def check_loss_type(name: str | None) -> None:
    if name in _REFUSED_LOSS_TYPES:
        raise InputError(f"`loss_type: {name}` is not supported: {_REFUSED_LOSS_TYPES[name]}.")
    check_choice("loss_type", name or "clipped", OBJECTIVES + _BASELINES)


def _check_group_mode_setting(aggregation: str | None, key: str, value: Any) -> None:
    needed = GROUP_MODES_NEED[key]
    if aggregation in GROUP_AGGREGATIONS and value != needed:
        raise InputError(
            f"`aggregation: {aggregation}` would ignore `{key}: {value}`. Leave that out, or set it to "
            f"{'null' if needed is None else needed} where a recipe that you extend has it."
        )


def _launched_processes() -> int:
    """`world_size` would set up the devices before TrainingArguments is ready for that."""
    return int(os.environ.get("WORLD_SIZE", 1))


@dataclass
class VLNormGRPOConfig(StoredWithoutSecrets, GRPOConfig):
    """The settings of `VLNormGRPOTrainer`: every field of `trl.GRPOConfig`, and those below.

    Args:
        aggregation (`str`, *optional*, defaults to `"vl_norm"`):
            How the loss weights a response by its length: `"vl_norm"`, `"grpo"`, `"dapo"`, `"dr_grpo"`,
            `"prompt_mean"` or `"balanced"`. `aggregation_weights` gives the formulas.
        loss_type (`str`, *optional*, defaults to `"clipped"`):
            The per-token objective: `"clipped"`, `"cispo"`, `"sapo"` or `"vespo"`. TRL's `"grpo"`, `"dapo"` and
            `"dr_grpo"` mean the clipped objective with that aggregation.
        vl_alpha (`float`, *optional*, defaults to `1.0`):
            The exponent α of VL Norm, from 0 to 1. A response's weight is proportional to `length ** -α`.
        aggregation_scope (`str`, *optional*, defaults to `"batch"`):
            Whether weights are normalised over the generation `"batch"` or within each prompt's `"group"`.
            `"prompt_mean"` and `"balanced"` always take the group.
        vl_max_length (`int`, *optional*):
            The constant that `"vl_norm"` and `"dr_grpo"` divide by. The default is `max_completion_length`.
        vl_min_length (`int`, *optional*, defaults to `1`):
            VL Norm weights a shorter response as if it had this length.
        scale_auxiliary_losses (`bool`, *optional*):
            Under `"vl_norm"`, multiply the entropy bonus and the router loss by the batch's loss scale. They then keep
            the strength that they have under TRL's default. It is on for a new run. A resumed run keeps what it had.
        responses_per_step (`int`, *optional*):
            The responses in one optimizer step, over all devices. It sets `gradient_accumulation_steps`.
        task_reward (`str` or `list[str]`, *optional*):
            The name of the reward that says whether a response is solved, or one name for each task. The default is
            an environment's reward if there is one, and else the first reward.
        solved_threshold (`float`, *optional*, defaults to `0.5`):
            A response is solved if its task reward is above this. `None` keeps graded rewards as they are.
        dynamic_sampling (`bool`, *optional*, defaults to `False`):
            Keep sampling until every group in the batch has both solved and unsolved responses.
        dynamic_sampling_max_rounds (`int`, *optional*, defaults to `10`):
            The most rounds of sampling for one batch.
        dynamic_sampling_oversample (`int`, *optional*):
            How many batches' worth of prompts a round draws. The default follows the share of groups kept so far.
        dynamic_sampling_backoff (`bool`, *optional*, defaults to `False`):
            A prompt whose group had no signal sits out 1, then 2, then 4 passes over the data.
        segment_tokens (`int`, *optional*):
            Turns on partial rollouts, with vLLM. Responses grow by this many tokens at a time, and unfinished ones go
            on under the next weights.
        vllm_engine_kwargs (`dict`, *optional*):
            Arguments for the colocated `vllm.LLM`. They win over ours and TRL's.
        eval_loss (`bool`, *optional*, defaults to `True`):
            Whether an evaluation computes the loss, which costs a forward pass.
        eval_group_by (`str`, *optional*):
            A column of the evaluation data. Each of its values gets an Avg@k of its own.
        max_nonfinite_steps (`int`, *optional*, defaults to `10`):
            The run stops after this many steps in a row whose gradient is not finite.
        skip_zero_gradient_rows (`bool`, *optional*, defaults to `True`):
            Skip responses that cannot change the gradient: masked ones, and those with zero advantage if `beta` is 0.
        regroup_by_tokens (`bool`, *optional*, defaults to `True`):
            Pack an optimizer step's rows into micro-batches by tokens, balanced across devices.
        max_tokens_per_pass (`int`, *optional*):
            The most tokens in such a micro-batch, where a shared prefix counts once. The default is
            `per_device_train_batch_size` times the longest row.
        trim_padding (`bool`, *optional*, defaults to `True`):
            Drop left padding, and run the LM head on response tokens only.
        share_prefixes (`bool`, *optional*, defaults to `True`):
            Run the model once on what rows have in common: a group's prompt, or a system prompt that all share.
        read_prompts_once (`bool`, *optional*, defaults to `True`):
            Read a generation batch's rows from the data set once, rather than once for each micro-batch.
        retire_finished_rows (`bool`, *optional*, defaults to `True`):
            Without vLLM, stop decoding a row once it has ended.
        share_prefill (`bool`, *optional*, defaults to `True`):
            Without vLLM, run the model on each prompt once for its whole group.
        max_rows_per_generate (`int`, *optional*):
            Without vLLM, the most rows that a device decodes at once.

    Example:

    ```python
    >>> from vlnorm_trl import VLNormGRPOConfig

    >>> args = VLNormGRPOConfig("run", vl_alpha=0.75, responses_per_step=32, per_device_train_batch_size=8, bf16=False)
    >>> args.aggregation, args.gradient_accumulation_steps
    ('vl_norm', 4)

    ```
    """

    _VALID_DICT_FIELDS: ClassVar = [*GRPOConfig._VALID_DICT_FIELDS, "vllm_engine_kwargs"]

    # None tells "not given" from a choice. These and `aggregation_scope` hold a name after construction.
    aggregation: str | None = _option(None, "vl_norm (the default), grpo, dapo, dr_grpo, prompt_mean or balanced.")
    loss_type: str | None = _option(None, "The per-token objective: clipped (the default), cispo, sapo or vespo.")
    vl_alpha: float = _option(1.0, "The exponent α of VL Norm, from 0 to 1.")
    aggregation_scope: str | None = _option(
        None, "Normalise over the generation `batch` (the default) or each `group`."
    )
    vl_max_length: int | None = _option(None, "The constant M. Defaults to max_completion_length.")
    vl_min_length: int = _option(1, "Floor on a response's length in L^-α.")
    scale_auxiliary_losses: bool | None = _option(
        None, "Under vl_norm, scale the entropy bonus and router loss like the policy's loss. Default: on."
    )
    responses_per_step: int | None = _option(
        None, "Responses in an optimizer step over all devices. Sets gradient_accumulation_steps."
    )

    task_reward: list[str] | str | None = field(
        default=None,
        metadata={"help": "The reward that says what is solved, or one for each task. Default: the first."},
    )
    solved_threshold: float | None = _option(
        0.5, "A task reward above this counts as 1, others as 0. None keeps graded rewards as they are."
    )
    dynamic_sampling: bool = _option(False, "Train only on groups whose task score varies.")
    dynamic_sampling_max_rounds: int = _option(10, "Rounds of sampling for one batch, at most.")
    dynamic_sampling_oversample: int | None = _option(
        None, "Batches' worth of prompts drawn in a round. Default: what the keep rate so far calls for."
    )
    dynamic_sampling_backoff: bool = _option(
        False, "A prompt without signal sits out 1, 2, then 4 passes over the data."
    )
    segment_tokens: int | None = _option(
        None, "Partial rollouts, with vLLM: sample this many tokens at a time, and go on under the next weights."
    )
    vllm_engine_kwargs: dict[str, Any] | str | None = field(
        default=None, metadata={"help": "Options for the colocated engine, over ours and TRL's."}
    )
    eval_loss: bool = _option(True, "Compute the loss during evaluation, which costs a forward pass.")
    eval_group_by: str | None = _option(None, "A column of the evaluation data, for an Avg@k of each of its values.")
    max_nonfinite_steps: int = _option(10, "Stop after this many non-finite gradients in a row.")

    skip_zero_gradient_rows: bool = _option(True, "Skip responses that cannot change the gradient.")
    regroup_by_tokens: bool = _option(True, "Pack a step's rows into micro-batches by tokens, across devices.")
    max_tokens_per_pass: int | None = _option(
        None, "Tokens in a micro-batch. Default: per_device_train_batch_size times the step's longest row."
    )
    trim_padding: bool = _option(True, "Drop left padding, and run the LM head on response tokens only.")
    share_prefixes: bool = _option(True, "Run the model once on a prompt, or a part of one, that rows share.")
    read_prompts_once: bool = _option(True, "Read a generation batch's rows once, not once for each micro-batch.")
    retire_finished_rows: bool = _option(True, "Without vLLM, stop decoding a row once it has ended.")
    share_prefill: bool = _option(True, "Without vLLM, read each prompt once for its whole group.")
    max_rows_per_generate: int | None = _option(None, "Without vLLM, decode at most this many rows at once a device.")

    gradient_accumulation_steps: int = _option(1, "Micro-batches in an optimizer step.")
    per_device_eval_batch_size: int = _option(8, "Responses a device evaluates at once, rounded to whole questions.")

    def __post_init__(self) -> None:
        for key, (low, high) in _RANGES.items():
            check_range(key, getattr(self, key), low, high)
        for key, choices in _CHOICES.items():
            check_choice(key, getattr(self, key), choices)
        if self.temperature == 0:
            raise InputError(
                "`temperature` must be above 0: log-probabilities are divided by it. For greedy, top_k: 1."
            )
        if self.max_steps == 0:
            raise InputError("`max_steps` must be at least 1, or -1 to go by `num_train_epochs`.")
        if self.dynamic_sampling_backoff and not self.dynamic_sampling:
            raise InputError("`dynamic_sampling_backoff` has no effect without `dynamic_sampling: true`.")
        limit = self.vllm_max_model_length
        if self.use_vllm and limit and limit <= (self.max_completion_length or 0):
            raise InputError(
                f"`vllm_max_model_length` ({limit}) leaves no room for a prompt beside `max_completion_length` "
                f"({self.max_completion_length}), so responses would be cut short. Raise it, or leave it out."
            )
        self._resolve_aggregation(self.loss_type, self.aggregation)
        self._resolve_batch_sizes()
        self._go_by_a_score()
        with self._as_it_will_run():
            super().__post_init__()
        if self.lr_scheduler_type in _FOLLOW_A_METRIC and self.greater_is_better:
            self.lr_scheduler_kwargs: Any = {"mode": "max", **(self.lr_scheduler_kwargs or {})}
        self.hub_token: str | None = self.hub_token and _UnsavedToken(self.hub_token)
        check_choice("scale_rewards", self.scale_rewards, ("group", "batch", "none"))
        if self.world_size != _launched_processes() > 1:
            raise InputError(
                f"WORLD_SIZE says {_launched_processes()} processes, but {self.world_size} joined. "
                "On CPUs, set `use_cpu: true`, or with DeepSpeed `ddp_backend: gloo`."
            )

    def _go_by_a_score(self) -> None:
        """The Trainer would choose the best model by `eval_loss`, which here is near 0 for any model."""
        needs_a_metric = self.load_best_model_at_end or self.lr_scheduler_type in _FOLLOW_A_METRIC
        is_open = self.metric_for_best_model is None or isinstance(self.metric_for_best_model, _Implied)
        if needs_a_metric and is_open and self.greater_is_better is not False:
            self.metric_for_best_model: str | None = _Implied(
                f"avg@{self.num_generations_eval or self.num_generations}"
            )

    @contextmanager
    def _as_it_will_run(self) -> Iterator[None]:
        """Partial rollouts turn vLLM's correction on later, so TRL must check the settings with it on.

        A repetition penalty is let through. The ratio is to the probability that a token was drawn with, so it corrects
        for that too.
        """
        later = CORRECTION_OF_SEGMENTS | {"repetition_penalty": 1.0} if self.segment_tokens and self.use_vllm else {}
        given = {key: getattr(self, key) for key in later}
        self.__dict__.update(later)
        try:
            yield
        except ValueError as error:
            if later and "vllm_importance_sampling" in str(error):
                raise InputError(f"{error} But `segment_tokens` always turns that correction on.") from error
            raise
        finally:
            self.__dict__.update(given)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("loss_type", "aggregation") or not vars(self).get("_is_resolved"):
            if name in GROUP_MODES_NEED and vars(self).get("_is_resolved"):
                _check_group_mode_setting(self.aggregation, name, value)
            super().__setattr__(name, value)
        elif name == "loss_type":
            self._resolve_aggregation(value, self.aggregation)
        else:  # it takes the place of one that `loss_type` had named
            self._resolve_aggregation(self.loss_type if self.loss_type in (value, *OBJECTIVES) else None, value)

    def _resolve_aggregation(self, loss_type: str | None, aggregation: str | None) -> None:
        loss_type = loss_type or "clipped"
        check_loss_type(loss_type)
        implied = loss_type if loss_type in _BASELINES else None
        if aggregation is None or isinstance(aggregation, _Implied):
            aggregation = _Implied(implied or "vl_norm")
        check_choice("aggregation", aggregation, AGGREGATIONS)
        if implied not in (None, aggregation):
            raise InputError(
                f"`loss_type: {implied}` names an aggregation, and `aggregation: {aggregation}` another. "
                "Remove `loss_type`."
            )
        if aggregation in ("vl_norm", "dr_grpo") and not (self.vl_max_length or self.max_completion_length):
            raise InputError(f"`{aggregation}` needs `vl_max_length` when `max_completion_length` is None.")
        scope = self.aggregation_scope
        if scope is None or isinstance(scope, _Implied):
            scope = _Implied("group" if aggregation in GROUP_AGGREGATIONS else "batch")
        check_choice("aggregation_scope", scope, ("batch", "group"))
        for key in GROUP_MODES_NEED:
            _check_group_mode_setting(aggregation, key, scope if key == "aggregation_scope" else getattr(self, key))
        self.__dict__.update(loss_type=loss_type, aggregation=aggregation, aggregation_scope=scope, _is_resolved=True)

    def _resolve_batch_sizes(self) -> None:
        responses = self.num_generations_eval or self.num_generations
        self.per_device_eval_batch_size = max(1, self.per_device_eval_batch_size // responses) * responses
        if self.responses_per_step is None:
            return
        processes = _launched_processes()
        accumulation, remainder = divmod(self.responses_per_step, self.per_device_train_batch_size * processes)
        if remainder:
            raise InputError(
                f"`responses_per_step` ({self.responses_per_step}) does not divide by `per_device_train_batch_size` "
                f"({self.per_device_train_batch_size}) times {processes} process(es). Change one of them."
            )
        if self.gradient_accumulation_steps not in (1, accumulation):
            raise InputError(
                f"`responses_per_step` makes `gradient_accumulation_steps` {accumulation}, but it is set to "
                f"{self.gradient_accumulation_steps}. Leave it out, or set `responses_per_step: null`."
            )
        self.gradient_accumulation_steps = accumulation
