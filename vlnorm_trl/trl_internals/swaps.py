"""The patches that a training step needs beside `interception.py`, each with its reason.

TRL has no hook at these points, and its code is wrapped, never pasted. docs/architecture.md lists every patch.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
import transformers.trainer
from accelerate import Accelerator
from trl import GRPOTrainer
from trl.trainer import grpo_trainer
from trl.trainer.utils import is_async_callable

from .patching import Wrapper, next_call, shadowed


@contextmanager
def batch_made_by(trainer: GRPOTrainer, make_batch: Callable[..., Any]) -> Iterator[None]:
    """TRL's `_prepare_inputs` shuffles a batch as soon as a subclass returns it. Weights need it complete and final."""

    def stand_in(inputs: Any) -> Any:
        undo()
        return make_batch(inputs)

    with shadowed(trainer, _generate_and_score_completions=stand_in) as undo:
        yield


@contextmanager
def around_prediction_steps(trainer: GRPOTrainer, wrapper: Wrapper) -> Iterator[None]:
    """An evaluation must know which batch is being sampled for, even if a subclass's step never calls ours."""

    def step(prediction_step: Any, *args: Any, **kwargs: Any) -> Any:
        output = wrapper(prediction_step, *args, **kwargs)
        stack.enter_context(next_call(trainer, "prediction_step", step))
        return output

    with ExitStack() as stack:
        stack.enter_context(next_call(trainer, "prediction_step", step))
        yield


@contextmanager
def checked_rewards(
    trainer: GRPOTrainer, check: Callable[[str, Any, int], Any], offered: dict[str, Any]
) -> Iterator[None]:
    """Pass what each reward function returns through `check`.

    TRL turns None into NaN, so only the function's own result tells a broken reward from an absent one. A function
    that can take the arguments in `offered` also gets them.
    """

    def accepted_extras(function: Any) -> dict[str, Any]:
        parameters = inspect.signature(function).parameters if offered else {}
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        return {name: value for name, value in offered.items() if takes_any or name in parameters}

    def checked(function: Any, name: str) -> Any:
        def call(**kwargs: Any) -> Any:
            undo()  # TRL is already walking the list
            rewards = function(**kwargs | accepted_extras(function))
            return check(name, rewards, len(kwargs["completions"]))

        async def call_async(**kwargs: Any) -> Any:
            undo()
            rewards = await function(**kwargs | accepted_extras(function))
            return check(name, rewards, len(kwargs["completions"]))

        if isinstance(function, torch.nn.Module):
            return function
        return call_async if is_async_callable(function) else call

    functions = [checked(*pair) for pair in zip(trainer.reward_funcs, trainer.reward_func_names, strict=True)]
    with shadowed(trainer, reward_funcs=functions) as undo:
        yield


class _RowScaledBeta(float):
    scale: torch.Tensor

    def __mul__(self, other: Any) -> Any:
        is_per_token = torch.is_tensor(other) and other.ndim == 2 and len(other) == len(self.scale)
        return float(self) * (self.scale[:, None] * other if is_per_token else other)


def scaled_kl(trainer: GRPOTrainer, scale: torch.Tensor) -> AbstractContextManager[Any]:
    """No input of TRL's loss reaches its KL term, so β carries the scale of each row. It is β in any other use."""
    beta = _RowScaledBeta(trainer.beta)
    beta.scale = scale
    return shadowed(trainer, **({"beta": beta} if trainer.beta else {}))


@contextmanager
def logps_and_entropies_of_loss(trainer: GRPOTrainer) -> Iterator[list[Any]]:
    """TRL's loss computes both for every token, and returns neither. The yielded list receives the two tensors."""
    seen: list[Any] = []

    def keep(score: Any, *args: Any, **kwargs: Any) -> Any:
        results = score(*args, **kwargs)
        if kwargs.get("compute_entropy"):
            seen.extend(results[:2])
        return results

    with next_call(trainer, "_get_per_token_logps_and_entropies", keep):
        yield seen


def local_metrics(accelerator: Accelerator) -> AbstractContextManager[Any]:
    """Keep the metrics of TRL's loss on this rank. No user code runs in the block.

    TRL gathers them row by row, which takes equally many rows on every rank. Packed micro-batches differ in size, so
    their metrics are merged once a step.
    """

    def to_host(values: torch.Tensor) -> torch.Tensor:
        return torch.atleast_1d(values).detach().cpu()  # one read, where a minimum on the device takes three

    return shadowed(accelerator, gather=to_host, reduce=lambda tensor, reduction: tensor)


@contextmanager
def generating_with(model: torch.nn.Module, generate: Wrapper) -> Iterator[None]:
    """TRL cannot pass `custom_generate` or stopping criteria on to `generate`.

    It passes no tokenizer either, so stop strings in the model's own config would raise. `generate` applies them.
    """
    config = getattr(model, "generation_config", None)
    without_stop_strings = {"stop_strings": None} if getattr(config, "stop_strings", None) else {}
    with next_call(model, "generate", generate), shadowed(config or model, **without_stop_strings):
        yield


def rendering_with(processor: Any, render: Wrapper) -> AbstractContextManager[Any]:
    """TRL always asks the chat template for a new turn, and takes no option against that."""
    return shadowed(processor, apply_chat_template=partial(render, processor.apply_chat_template))


def reference_loaded_by(load: Callable[[Callable[[], Any]], Any]) -> AbstractContextManager[Any]:
    """TRL loads the reference model and shards it in one go. `load` gets TRL's own loading, and returns the model."""

    def wrapper(real: Any, *args: Any, **kwargs: Any) -> Any:
        return load(partial(real, *args, **kwargs))

    return next_call(grpo_trainer, "create_model_from_path", wrapper)


def reference_adapter_added_with(model: Any, change_config: Callable[[Any], Any]) -> AbstractContextManager[Any]:
    """TRL adds the adapter `ref` with the trained adapter's own config, and so runs its initialization again."""
    return next_call(model, "add_adapter", lambda add, name, config: add(name, change_config(config)))


@contextmanager
def loaded_beforehand(updates: bool) -> Iterator[None]:
    """Silence two complaints about a model that a recipe has loaded itself.

    TRL says that it ignores `model_init_kwargs`, though its reference model takes them. And the Trainer refuses a
    quantized model without adapters, even one that is only to be sampled from.
    """

    def warning(message: str, *args: Any, **kwargs: Any) -> None:
        if "already instantiated" not in message:
            real_warning(message, *args, **kwargs)

    real_warning = grpo_trainer.logger.warning
    checks = {} if updates else {"validate_quantization_for_training": lambda model: None}
    with shadowed(grpo_trainer.logger, warning=warning), shadowed(transformers.trainer, **checks):
        yield
