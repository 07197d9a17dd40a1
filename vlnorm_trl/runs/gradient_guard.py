"""Skipping a step whose gradient is not finite, and ending a run that has too many in a row."""

import math
from typing import Any

import torch

from ..errors import RunError
from .base import RunBase

# With fp16, overflows are how the loss scale finds its level, by halving.
LOSS_SCALE_ALLOWANCE = 32


class GradientGuard(RunBase):
    _nonfinite_streak = 0

    def _get_grad_norm(self, model: torch.nn.Module, grad_norm: Any = None) -> Any:
        """Called just before each optimizer step, with a norm that all ranks share."""
        grad_norm = super()._get_grad_norm(model, grad_norm)
        if grad_norm is None or math.isfinite(grad_norm):
            self._nonfinite_streak = 0
            return grad_norm
        # Optimizers pass over parameters without a gradient. DeepSpeed and the fp16 scaler skip by themselves.
        if not self.is_deepspeed_enabled and self.accelerator.scaler is None:
            model.zero_grad(set_to_none=True)
        self.progress.skipped_steps += 1
        self._nonfinite_streak += 1
        step = self.state.global_step + 1
        allowed = self.args.max_nonfinite_steps + (LOSS_SCALE_ALLOWANCE if self.args.fp16 else 0)
        if self._nonfinite_streak >= allowed:
            raise RunError(
                f"The gradient was not finite in {self._nonfinite_streak} steps in a row, up to step {step}. None of "
                "them changed the weights. Lower the learning rate or raise the precision, then resume a checkpoint."
            )
        self._ranks.warn(f"Step {step} was skipped: its gradient is not finite.")
        return grad_norm

    def _extra_state(self) -> dict[str, Any]:
        return super()._extra_state() | {"nonfinite_streak": self._nonfinite_streak}

    def _load_extra_state(self, state: dict[str, Any]) -> None:
        super()._load_extra_state(state)
        self._nonfinite_streak = state.get("nonfinite_streak", 0)
