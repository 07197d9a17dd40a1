"""Every place where something of TRL's is shadowed for a moment, each with its reason.

TRL has no hook at these points, and its code is wrapped, never pasted. A stand-in for a method removes itself as it
is called, so whatever runs from there on (a reward, a `rollout_func`, an override) sees the real trainer.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
import transformers.trainer
from accelerate import Accelerator
from trl import GRPOTrainer
from trl.generation import vllm_generation
from trl.import_utils import is_vllm_available
from trl.trainer import grpo_trainer
from trl.trainer import utils as trl_utils
from trl.trainer.utils import is_async_callable

from .patching import Wrapper, next_call, patch_method, shadowed

# What runs while `tapped` skips the forward pass.
RUN_UNDER_ZEROS = ("_generate_and_score_completions", "_get_per_token_logps_and_entropies")


def batch_made_by(trainer: GRPOTrainer, make: Callable[..., Any]) -> AbstractContextManager[None]:
    """`_prepare_inputs` shuffles a batch as soon as a subclass returns it, and weights need it whole and final."""
    return next_call(trainer, "_generate_and_score_completions", lambda real, inputs: make(inputs))


def after_sampling(trainer: GRPOTrainer, look: Callable[[Any, Any], None]) -> AbstractContextManager[None]:
    """`look` sees the ids of the prompts and of the responses before TRL runs the model on them."""

    def generate(real: Any, *args: Any, **kwargs: Any) -> Any:
        output = real(*args, **kwargs)
        look(*output[:2])
        return output

    return next_call(trainer, "_generate", generate)


@contextmanager
def tapped(trainer: GRPOTrainer, generate: Wrapper, score: Wrapper, skip_forward: bool) -> Iterator[None]:
    """TRL samples, runs the model, scores and makes advantages in one method. Dynamic sampling and evaluation need the
    responses in between, and the model need only run on rows that turn out to have an advantage.

    With `skip_forward`, log-probabilities are zeros from the end of sampling to the start of scoring. Ask for it
    only where no user code runs in that stretch.
    """

    def zeros(model: Any, input_ids: torch.Tensor, mask: Any, logits_to_keep: int, **kwargs: Any) -> Any:
        return torch.zeros(len(input_ids), logits_to_keep, device=input_ids.device), None, None

    def generate_then_wait(real: Any, *args: Any, **kwargs: Any) -> Any:
        output = generate(real, *args, **kwargs)
        skipped = {"_get_per_token_logps_and_entropies": zeros} if skip_forward else {}
        undo = stack.enter_context(shadowed(trainer, **skipped))

        def restore_then_score(*args: Any, **kwargs: Any) -> Any:
            undo()
            return score(*args, **kwargs)

        stack.enter_context(next_call(trainer, "_calculate_rewards", restore_then_score))
        return output

    with ExitStack() as stack:
        stack.enter_context(next_call(trainer, "_generate", generate_then_wait))
        yield


@contextmanager
def checked_rewards(
    trainer: GRPOTrainer, check: Callable[[str, Any, int], Any], offered: dict[str, Any]
) -> Iterator[None]:
    """TRL turns None into NaN, so only what each function returns tells a broken reward from an absent one.
    A function that can take them also gets the arguments in `offered`."""

    def extras(function: Any) -> dict[str, Any]:
        parameters = inspect.signature(function).parameters if offered else {}
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        return {name: value for name, value in offered.items() if takes_any or name in parameters}

    def checked(function: Any, name: str) -> Any:
        def call(**kwargs: Any) -> Any:
            undo()  # TRL is already walking the list
            return check(name, function(**kwargs | extras(function)), len(kwargs["completions"]))

        async def call_async(**kwargs: Any) -> Any:
            undo()
            return check(name, await function(**kwargs | extras(function)), len(kwargs["completions"]))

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


def local_metrics(accelerator: Accelerator) -> AbstractContextManager[Any]:
    """TRL's loss gathers its metrics row by row, which takes equally many rows on every process and counts them all.
    Planned passes have neither, so their metrics stay local and are merged once a step. No user code runs here."""

    def to_host(values: torch.Tensor) -> torch.Tensor:
        return torch.atleast_1d(values).detach().cpu()  # one read, where a minimum on the device takes three

    return shadowed(accelerator, gather=to_host, reduce=lambda tensor, reduction: tensor)


def one_upload_a_shuffle() -> AbstractContextManager[Any]:
    """TRL shuffles a batch by an index on the host, which is copied to the device anew for each entry."""
    permute: Any = getattr(trl_utils, "permute_sequence_dict", None)

    def on_the_device(batch: dict[str, Any], order: torch.Tensor) -> Any:
        device, *others = {getattr(value, "device", None) for value in batch.values()}
        return permute(batch, order if others or device is None else order.to(device))

    stack = ExitStack()
    for module in (trl_utils, grpo_trainer):
        stack.enter_context(shadowed(module, permute_sequence_dict=on_the_device))
    return stack


@contextmanager
def loaded_beforehand(updates: bool) -> Iterator[None]:
    """TRL says that it ignores `model_init_kwargs` beside a loaded model, though its reference model takes them. And
    the Trainer refuses a quantized model without adapters, even one that is only to be sampled from."""

    def warning(message: str, *args: Any, **kwargs: Any) -> None:
        if "already instantiated" not in message:
            real(message, *args, **kwargs)

    real = grpo_trainer.logger.warning
    checks = {} if updates else {"validate_quantization_for_training": lambda model: None}
    with shadowed(grpo_trainer.logger, warning=warning), shadowed(transformers.trainer, **checks):
        yield


def generating_with(model: torch.nn.Module, generate: Wrapper) -> AbstractContextManager[None]:
    """TRL has no way to pass `custom_generate` on to `generate`."""
    return next_call(model, "generate", generate)


def unpacked_vllm_weights() -> AbstractContextManager[Any]:
    """As it starts on a CPU with AVX-512, vLLM packs its matrices into copies that no weight sync can reach."""
    if torch.accelerator.is_available() or not is_vllm_available():
        return nullcontext()
    from vllm.model_executor.layers import utils

    def leave_unpacked(layer: Any, remove_weight: bool) -> None:
        layer.cpu_linear = torch.nn.functional.linear

    return shadowed(utils, dispatch_cpu_unquantized_gemm=leave_unpacked)


def engine_started_with(options: Callable[[dict[str, Any]], dict[str, Any]]) -> AbstractContextManager[Any]:
    """TRL passes only a few options on to vLLM. `options` turns its into those to use."""
    start: Any = getattr(vllm_generation, "LLM", None)
    return shadowed(vllm_generation, LLM=lambda **trls: start(**options(trls)))


def tap_for_good(trainer: GRPOTrainer, generate: Wrapper, score: Wrapper) -> None:
    """For the trainer of `vlnorm check`, which is thrown away. No speed-up depends on these two methods."""
    patch_method(trainer, "_generate", generate)
    patch_method(trainer, "_calculate_rewards", score)
