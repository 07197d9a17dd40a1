"""Take optimizer steps by hand and read their gradients, whatever the sharding."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.distributed.tensor import DTensor

from ..trainer import VLNormGRPOTrainer
from ..trl_internals import state
from ..update.step import accumulating

ENTRIES_PER_TENSOR = 2**16
MOST_OVERFLOWS = 20  # each halves float16's loss scale, which starts at 2**16


class Stepper:
    """While `rate` is set, each optimizer step takes that rate and leaves a sample of its gradient in `gradient`."""

    def __init__(self, trainer: VLNormGRPOTrainer) -> None:
        self._trainer = trainer
        self.rate: float | None = 0.0
        self.gradient = torch.zeros(0)
        self.reads_gradient = True  # which gathers each tensor, as a real step does not
        self.overflowed = False  # whether the last step was skipped, and float16's loss scale lowered
        # DeepSpeed steps inside its backward pass.
        state.watch(trainer.deepspeed if trainer.is_deepspeed_enabled else trainer.optimizer, "step", self._step)

    def run(self, losses: Sequence[Callable[[], torch.Tensor]]) -> torch.Tensor:
        """One step on the sum of the losses, averaged over the ranks. Returns its gradient.

        A step that overflows float16 is taken again, at the lower loss scale that training would go on with.
        """
        for _ in range(MOST_OVERFLOWS):
            self._run_once(losses)
            if not self.overflowed:
                break
        return self.gradient

    def _run_once(self, losses: Sequence[Callable[[], torch.Tensor]]) -> None:
        trainer, accelerator = self._trainer, self._trainer.accelerator
        trainer.model_wrapped.train()
        for number, loss in enumerate(losses, start=1):
            with accumulating(accelerator, trainer.model_wrapped, is_last=number == len(losses)):
                with accelerator.autocast():
                    value = loss()
                accelerator.backward(value, **({"scale_wrt_gas": False} if trainer.is_deepspeed_enabled else {}))
        state.finish_gradient(trainer)
        trainer.optimizer.step()
        trainer.model_wrapped.zero_grad()

    def _step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self.rate is None:
            return step(*args, **kwargs)
        if self.reads_gradient:
            trained = [parameter for parameter in self._trainer.model.parameters() if parameter.requires_grad]
            self.gradient = torch.cat([self._sample(parameter) for parameter in trained])
        groups = self._trainer.optimizer.param_groups
        rates = [group["lr"] for group in groups]
        for group in groups:
            group["lr"] = self.rate
        loss_scale = self._loss_scale()
        step(*args, **kwargs)
        self.overflowed = self._loss_scale() < loss_scale or self._trainer.accelerator.optimizer_step_was_skipped
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate
        return None

    def _loss_scale(self) -> float:
        """A fused optimizer skips a step inside its kernel, so only a lower scale tells of that."""
        scaler = self._trainer.accelerator.scaler
        return scaler.get_scale() if scaler else 1.0

    def _sample(self, parameter: torch.nn.Parameter) -> torch.Tensor:
        gradient: Any = parameter.grad
        if self._trainer.is_deepspeed_enabled:
            from deepspeed.utils import safe_get_full_grad

            gradient = safe_get_full_grad(parameter)
        if gradient is None:  # such as an expert that no token has reached
            size = getattr(parameter, "ds_numel", parameter.numel())
            return torch.zeros(len(range(0, size, _stride(size))), dtype=torch.float64)
        full = (gradient.full_tensor() if isinstance(gradient, DTensor) else gradient).flatten()
        return full[:: _stride(len(full))].cpu().double()  # in two calls, since an Apple GPU has no float64


def _stride(entries: int) -> int:
    return (entries // ENTRIES_PER_TENSOR) | 1
