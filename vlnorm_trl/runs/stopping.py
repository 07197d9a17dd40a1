"""Stopping on a signal. A step is never cut short, so what is saved is what an unbroken run would have had."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from accelerate.utils import gather_object

from .launcher import STOPPING


class StopRequest:
    def __init__(self) -> None:
        self._signal = 0
        self._is_listening = self._was_interrupted = False

    @contextmanager
    def on(self, *signals: signal.Signals) -> Iterator[None]:
        """In the block, these signals ask for a stop. A second Ctrl-C ends the process at once."""
        if self._is_listening or not signals or threading.current_thread() is not threading.main_thread():
            yield
            return
        before = {number: signal.signal(number, self._note) for number in signals}
        self._signal, self._was_interrupted = 0, False
        self._is_listening = True
        try:
            yield
        finally:
            self._is_listening = False
            # A scheduler and a launcher may each send one, and the second must not end a process that is stopping.
            is_ending_the_command = self._signal and signal.SIGINT in signals
            for number, handler in before.items():
                if not (is_ending_the_command and number == signal.SIGTERM):
                    signal.signal(number, handler)

    def _note(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT and self._was_interrupted:
            os._exit(128 + number)
        self._was_interrupted |= number == signal.SIGINT
        if not self._signal:
            self._signal = number
            STOPPING.set()
            # `print` is not safe in a signal handler.
            os.write(2, b"\nStopping once this step is saved. Ctrl-C twice stops at once.\n")

    def all_ranks_signal(self) -> int:
        """The signal that any rank has got, or 0. All ranks must call it."""
        agreed = max(gather_object([self._signal])) if self._is_listening else 0
        self._signal = self._signal or agreed
        return agreed


STOP_REQUEST = StopRequest()  # one for the process, as its signal handlers are
