"""Saying what a command is busy with, so that a slow stage does not look like a hang.

A terminal gets a line that updates itself. A log file or a pipe gets whole lines, and few of them.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from tqdm import tqdm

FIRST_LINE_SECONDS, LINE_SECONDS = 10.0, 30.0  # in a log file
REDRAW_SECONDS = 0.5  # in a terminal

_open_stages: list["Stage"] = []


@dataclass
class _SamplerCall:
    responses: int
    finished: int = 0
    detail: str = ""


@dataclass(eq=False)
class Stage:
    """The work sets these fields, which costs nothing. A thread prints them."""

    name: str
    total: int | None = None
    unit: str = ""
    done: int = 0
    detail: str = ""
    counts_sampler_calls: bool = False  # whether every response that is sampled in it adds to `done`
    started: float = field(default_factory=time.monotonic)
    call: _SamplerCall | None = None

    def __str__(self) -> str:
        done, call, parts = self.done, self.call, []
        if call and self.counts_sampler_calls:
            done += call.finished
        if self.unit:
            counts = [done] if self.total is None else [min(done, self.total), self.total]
            parts.append(f"{' of '.join(f'{count:,}' for count in counts)} {self.unit}")
        if call and not self.counts_sampler_calls:
            parts.append(f"sampled {call.finished:,} of {call.responses:,} responses")
        elapsed = tqdm.format_interval(time.monotonic() - self.started)
        parts += [call.detail if call else "", self.detail, f"{elapsed} elapsed"]
        return f"{self.name}: {', '.join(filter(None, parts))}"


@contextmanager
def stage(name: str, total: int | None = None, unit: str = "", announce: bool = True) -> Iterator[Stage]:
    """Name a stage on standard error, and show how far it is for as long as it lasts. Only the main rank prints.

    Args:
        name: What is being done, as in "Loading the model".
        total: How many of `unit` there are to do, if that is known.
        unit: What the stage's `done` counts, such as "responses".
        announce: Whether to print a line at the start, and the count at the end. Without it, a quick stage is silent.

    Example:

    ```python
    with stage("Evaluating", total=len(rows), unit="responses") as evaluating:
        for row in rows:
            evaluating.done += 1
    ```
    """
    current, ended = Stage(name, total, unit), threading.Event()
    speaks = os.environ.get("RANK", "0") == "0"
    printer = threading.Thread(target=_redraw if is_a_terminal() else _write_lines, args=(current, ended), daemon=True)
    if speaks and announce:
        say(f"{name} ...")
    _open_stages.append(current)
    if speaks:
        printer.start()
    try:
        yield current
    finally:
        _open_stages.remove(current)
        ended.set()
        if speaks:
            printer.join()
    if speaks and announce and unit:
        say(str(current))


@contextmanager
def sampler_call(responses: int) -> Iterator[None]:
    """The block samples so many responses on this rank. The innermost stage, if there is one, shows how far it is."""
    current = _open_stages[-1] if _open_stages else Stage("")
    current.call = _SamplerCall(responses)
    try:
        yield
    finally:
        current.call = None
    current.done += responses * current.counts_sampler_calls


def note_finished(finished: int, of: int, detail: str = "") -> None:
    """From within a `sampler_call`. An engine that serves several ranks counts the responses of them all."""
    if _open_stages and (call := _open_stages[-1].call):
        call.finished, call.detail = call.responses * finished // max(of, 1), detail


def is_a_terminal() -> bool:
    """Whether a line on standard error can be drawn over."""
    return sys.stderr is not None and sys.stderr.isatty()


def say(line: str) -> None:
    """Print on standard error, above any progress bar."""
    with suppress(OSError, ValueError):  # a closed pipe must not end the work
        tqdm.write(line, file=sys.stderr)
        sys.stderr.flush()


def _write_lines(current: Stage, ended: threading.Event) -> None:
    seconds = FIRST_LINE_SECONDS
    while not ended.wait(seconds):
        if _open_stages[-1:] == [current]:  # or a stage within it speaks
            say(str(current))
        seconds = LINE_SECONDS


def _redraw(current: Stage, ended: threading.Event) -> None:
    if ended.wait(REDRAW_SECONDS):
        return
    with suppress(OSError, ValueError), tqdm(desc=str(current), bar_format="{desc}", leave=False) as line:
        while not ended.wait(REDRAW_SECONDS):
            line.set_description_str(str(current) if _open_stages[-1:] == [current] else "")
