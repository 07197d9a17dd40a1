"""Errors that a user can cure, which commands print without a traceback."""

import difflib
import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A recipe, a data file or a reward function is wrong. The message gives the cause and the cure."""


class RunError(RuntimeError):
    """A run cannot go on. The message says what was kept and what to do."""


class Stopped(RunError):
    """A signal has ended a run before its last step. `status` is the process's, as a shell would give it."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.status = 128 + signal_number


@contextmanager
def stepping_aside(what: str) -> Iterator[None]:
    """Around a check or a record. One that cannot do its work says so, and never costs a run or a save."""
    try:
        yield
    except (InputError, RunError):  # it has done its work, and found a fault
        raise
    except Exception as error:  # a user's model, tokenizer or tensor type can raise anything
        logging.getLogger("vlnorm_trl").warning(f"Leaving out {what}: {type(error).__name__}: {first_line(error):.200}")


def nearest(word: object, valid: Iterable[str], likeness: float = 0.6) -> str:
    """A sentence that names the valid word most like `word`, if one is near."""
    matches = difflib.get_close_matches(str(word), list(valid), n=1, cutoff=likeness)
    return f"The nearest valid one is `{matches[0]}`." if matches else ""


def check_choice(key: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"`{key}` is {value!r}, but must be one of {', '.join(choices)}. {nearest(value, choices)}")


def check_range(key: str, value: float | None, low: float, high: float = math.inf) -> None:
    """Both ends are allowed, and so is None."""
    if value is not None and not low <= value <= high:
        bounds = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        closest = high if value > high else low
        raise InputError(f"`{key}` is {value}, but must be {bounds}. The nearest valid value is {closest}.")


def first_line(error: BaseException) -> str:
    return next((line for line in str(error).splitlines() if line.strip()), type(error).__name__)
