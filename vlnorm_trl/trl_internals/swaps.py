"""The patches that a training step needs beside `interception.py`, each with its reason.

TRL has no hook at these points, and its code is wrapped, never pasted. docs/architecture.md lists every patch.
"""

import asyncio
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

from .ownership import runs_as_shipped
from .patching import Wrapper, existing, expecting_use, next_call, shadowed


def batch_made_by(trainer: GRPOTrainer, make_batch: Wrapper, is_required: bool) -> AbstractContextManager[None]:
    """TRL's `_prepare_inputs` shuffles a batch as soon as a subclass returns it. Weights need it complete and final."""
    return next_call(trainer, "_generate_and_score_completions", make_batch, is_required)


@contextmanager
def around_prediction_steps(trainer: GRPOTrainer, wrapper: Wrapper) -> Iterator[None]:
    """An evaluation must know which batch is being sampled for, even if a subclass's step never calls ours."""

    def step(prediction_step: Any, *args: Any, **kwargs: Any) -> Any:
        output = wrapper(prediction_step, *args, **kwargs)
        stack.enter_context(next_call(trainer, "prediction_step", step, is_required=False))
        return output

    with ExitStack() as stack:
        stack.enter_context(next_call(trainer, "prediction_step", step, runs_as_shipped(trainer, "evaluation_loop")))
        yield


@contextmanager
def rewards_called_by(
    trainer: GRPOTrainer, result: Callable[[str, Any, Callable[[], Any]], Any], offered: dict[str, Any]
) -> Iterator[None]:
    """Get each reward function's rewards from `result`, which takes its name, its arguments and the call to make.

    TRL turns None into NaN, so only the function's own result tells a broken reward from an absent one. A function
    that can take the arguments in `offered` also gets them.
    """

    def in_place_of(function: Any, name: str) -> Any:
        def call(**kwargs: Any) -> Any:
            note_use()
            undo()  # TRL is already walking the list
            return result(name, kwargs, partial(function, **kwargs | accepted_arguments(function, offered)))

        async def call_async(**kwargs: Any) -> Any:
            async def start() -> Any:
                return await function(**kwargs | accepted_arguments(function, offered))

            note_use()
            undo()
            await asyncio.wait([task := asyncio.create_task(start())])
            return result(name, kwargs, task.result)

        if isinstance(function, torch.nn.Module):
            return function
        return call_async if is_async_callable(function) else call

    rewards = [in_place_of(*pair) for pair in zip(trainer.reward_funcs, trainer.reward_func_names, strict=True)]
    has_functions = not all(isinstance(reward, torch.nn.Module) for reward in rewards)
    with (
        expecting_use(
            trainer, "reward_funcs", has_functions and runs_as_shipped(trainer, "_calculate_rewards")
        ) as note_use,
        shadowed(trainer, reward_funcs=rewards) as undo,
    ):
        yield


def accepted_arguments(function: Any, offered: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters if offered else {}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: value for name, value in offered.items() if takes_any or name in parameters}


class _ScaledCoefficient(float):
    """In a product with the term that it weighs, it brings in a scale. In any other use it is the plain number."""

    scale: torch.Tensor  # (rows, 1) for a term with a value for each token, or () for a term that is one number
    note_use: Callable[[], None]

    def __mul__(self, other: Any) -> Any:
        if not (torch.is_tensor(other) and other.ndim == self.scale.ndim and other.shape[:1] == self.scale.shape[:1]):
            return float(self) * other
        self.note_use()
        return float(self) * self.scale.to(other.device) * other


@contextmanager
def scaled_term(trainer: GRPOTrainer, coefficient: str, scale: torch.Tensor, is_required: bool) -> Iterator[None]:
    """No input of TRL's loss reaches its KL term, entropy bonus or router loss. So their coefficients carry a scale."""
    stand_in = _ScaledCoefficient(existing(trainer, coefficient))
    stand_in.scale = scale
    with (
        expecting_use(trainer, coefficient, is_required and stand_in != 0) as stand_in.note_use,
        shadowed(trainer, **({coefficient: stand_in} if stand_in else {})),
    ):
        yield


@contextmanager
def logps_and_entropies_of_loss(trainer: GRPOTrainer, is_required: bool) -> Iterator[list[Any]]:
    """TRL's loss computes both for every token, and returns neither. The yielded list receives the two tensors."""
    seen: list[Any] = []

    def keep(score: Any, *args: Any, **kwargs: Any) -> Any:
        results = score(*args, **kwargs)
        if kwargs.get("compute_entropy"):
            seen.extend(results[:2])
        return results

    with next_call(trainer, "_get_per_token_logps_and_entropies", keep, is_required):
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
def generating_with(model: torch.nn.Module, generate: Wrapper, is_required: bool) -> Iterator[None]:
    """TRL cannot pass `custom_generate` or stopping criteria on to `generate`.

    It passes no tokenizer either, so stop strings in the model's own config would raise. `generate` applies them.
    """
    config = getattr(model, "generation_config", None)
    without_stop_strings = {"stop_strings": None} if getattr(config, "stop_strings", None) else {}
    with next_call(model, "generate", generate, is_required), shadowed(config or model, **without_stop_strings):
        yield


def rendering_with(processor: Any, render: Wrapper) -> AbstractContextManager[Any]:
    """TRL always asks the chat template for a new turn, and takes no option against that."""
    return shadowed(processor, apply_chat_template=partial(render, processor.apply_chat_template))


def reference_loaded_by(load: Callable[[Callable[[], Any]], Any], is_required: bool) -> AbstractContextManager[Any]:
    """TRL loads the reference model and shards it in one go. `load` gets TRL's own loading, and returns the model."""

    def wrapper(real: Any, *args: Any, **kwargs: Any) -> Any:
        return load(partial(real, *args, **kwargs))

    return next_call(grpo_trainer, "create_model_from_path", wrapper, is_required)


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
