"""The time that a run has spent in training, over all its resumes."""

import time
from collections.abc import Mapping
from typing import Any


class Clock:
    def __init__(self) -> None:
        self._zero: float | None = None

    def seconds(self) -> float:
        return 0.0 if self._zero is None else round(time.monotonic() - self._zero, 3)

    def state_dict(self) -> dict[str, Any]:
        return {"train_seconds": self.seconds()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """This starts the clock."""
        self._zero = time.monotonic() - state.get("train_seconds", 0.0)
