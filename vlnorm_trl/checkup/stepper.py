"""Take optimizer steps by hand and read their gradients, whatever the sharding."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.distributed.tensor import DTensor

from ..trainer import VLNormGRPOTrainer
from ..trl_internals import state
from ..update.step import accumulating

ENTRIES_PER_TENSOR = 2**16


class Stepper:
    """While `rate` is set, each optimizer step takes that rate and leaves a sample of its gradient in `gradient`."""

    def __init__(self, trainer: VLNormGRPOTrainer) -> None:
        self._trainer = trainer
        self.rate: float | None = 0.0
        self.gradient = torch.zeros(0)
        self.reads_gradient = True  # which gathers each tensor, as a real step does not
        # DeepSpeed steps inside its backward pass.
        state.watch(trainer.deepspeed if trainer.is_deepspeed_enabled else trainer.optimizer, "step", self._step)

    def run(self, losses: Sequence[Callable[[], torch.Tensor]]) -> torch.Tensor:
        """One step on the sum of the losses, averaged over the ranks. Returns its gradient."""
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
        return self.gradient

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
        step(*args, **kwargs)
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate
        return None

    def _sample(self, parameter: torch.nn.Parameter) -> torch.Tensor:
        gradient: Any = parameter.grad
        if self._trainer.is_deepspeed_enabled:
            from deepspeed.utils import safe_get_full_grad

            gradient = safe_get_full_grad(parameter)
        if gradient is None:
            return torch.zeros(0)
        full = (gradient.full_tensor() if isinstance(gradient, DTensor) else gradient).flatten()
        return full[:: (len(full) // ENTRIES_PER_TENSOR) | 1].to("cpu", torch.float64, copy=True)
