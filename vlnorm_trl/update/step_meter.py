"""Where the time of an optimizer step goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

PHASES = ("sampling", "rewards", "update")


class StepMeter:
    """Each second belongs to the innermost phase. Outside `training_step` there is none."""

    def __init__(self) -> None:
        self._seconds = dict.fromkeys(PHASES, 0.0)
        self._phase: str | None = None
        self._since = 0.0

    @contextmanager
    def timing(self, phase: str, starts_the_clock: bool = False) -> Iterator[None]:
        outer = self._phase
        self._switch_to(phase if outer or starts_the_clock else None)
        try:
            yield
        finally:
            self._switch_to(outer)

    def take_metrics(self) -> dict[str, float]:
        seconds, self._seconds = self._seconds, dict.fromkeys(PHASES, 0.0)
        return {"step_time": sum(seconds.values())} | {f"step_time/{phase}": seconds[phase] for phase in PHASES}

    def _switch_to(self, phase: str | None) -> None:
        now = time.perf_counter()
        if self._phase:
            self._seconds[self._phase] += now - self._since
        self._phase, self._since = phase, now
