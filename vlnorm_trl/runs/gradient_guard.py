"""Counting the steps whose gradient is not finite, and ending a run that has too many in a row."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ..config import VLNormGRPOConfig
from ..errors import RunError

# With fp16, overflows are how the loss scale finds its level, by halving.
LOSS_SCALE_ALLOWANCE = 32


class GradientGuard:
    def __init__(self, args: VLNormGRPOConfig, warn: Callable[[str], None]) -> None:
        self._args = args
        self._warn = warn
        self.skipped_steps = 0
        self._streak = 0

    def check(self, grad_norm: Any, step: int, skip_step: Callable[[], None]) -> None:
        """All ranks share `grad_norm`, so all decide alike."""
        if grad_norm is None or math.isfinite(grad_norm):
            self._streak = 0
            return
        skip_step()
        self.skipped_steps += 1
        self._streak += 1
        allowed = self._args.max_nonfinite_steps + (LOSS_SCALE_ALLOWANCE if self._args.fp16 else 0)
        if self._streak >= allowed:
            raise RunError(
                f"The gradient was not finite in {self._streak} steps in a row, up to step {step}. None of "
                "them changed the weights. Lower the learning rate or raise the precision, then resume a checkpoint."
            )
        self._warn(f"Step {step} was skipped: its gradient is not finite.")

    def state_dict(self) -> dict[str, Any]:
        return {"skipped_steps": self.skipped_steps, "nonfinite_streak": self._streak}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.skipped_steps = state.get("skipped_steps", 0)
        self._streak = state.get("nonfinite_streak", 0)
