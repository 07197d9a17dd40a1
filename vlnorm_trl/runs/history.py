"""Read scores out of a Trainer's log history."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

Entry = Mapping[str, Any]


def eval_samples(history: Sequence[Entry]) -> int | None:
    """The k of the latest evaluation's Avg@k."""
    found = (re.fullmatch(r"eval_avg@(\d+)", key) for entry in reversed(history) for key in entry)
    return next((int(match[1]) for match in found if match), None)


def evaluations(history: Sequence[Entry]) -> list[Entry]:
    key = f"eval_avg@{eval_samples(history)}"
    return [entry for entry in history if key in entry]


def headline_keys(entry: Entry) -> list[str]:
    """Avg@k and Pass@k at the full k: of each set, and over the sets."""
    return [key for key in entry if re.fullmatch(f"eval_(.*_)?(avg|pass)@{eval_samples([entry])}", key)]
