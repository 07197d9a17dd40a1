"""TRL's lists of metrics, which it averages at the next log. Some are taken out, to be merged in another way."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

Metrics = dict[str, float]
Lists = dict[str, list[float]]  # TRL's, of one mode


def record(lists: Lists, figures: Mapping[str, float]) -> None:
    for name, value in figures.items():
        lists[name].append(value)


@contextmanager
def taken_metrics(lists: Lists) -> Iterator[Metrics]:
    """What is logged inside the block leaves `lists` at its end, and its means are in the yielded dictionary."""
    before = {name: len(values) for name, values in lists.items()}
    taken: Metrics = {}
    yield taken
    for name in [name for name in lists if name != "num_tokens"]:  # that is a running total
        start = before.get(name, 0)
        if known := [value for value in lists[name][start:] if not math.isnan(value)]:
            taken[name] = sum(known) / len(known)
        del lists[name][start:]
        if not lists[name]:
            del lists[name]


def merged(parts: Sequence[tuple[int, Mapping[str, float]]]) -> Metrics:
    """From (weight, figures) pairs: the least of minima, the greatest of maxima, else the weighted mean. A part of
    weight 0 counts in nothing."""
    result = {}
    for name in dict.fromkeys(name for weight, figures in parts if weight for name in figures):
        pairs = [(weight, figures[name]) for weight, figures in parts if weight and name in figures]
        words = name.rpartition("/")[2].split("_") if name.startswith(("clip_ratio", "completions", "sampling")) else []
        if "min" in words or "max" in words:
            result[name] = (min if "min" in words else max)(value for _, value in pairs)
        else:
            result[name] = sum(weight * value for weight, value in pairs) / sum(weight for weight, _ in pairs)
    return result
