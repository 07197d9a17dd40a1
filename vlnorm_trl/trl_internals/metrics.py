"""TRL's lists of metrics, which it averages at the next log. Some are taken out, to be merged in another way."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

Metrics = dict[str, float]
MetricLists = dict[str, list[float]]  # TRL's, for training or for evaluation


def record(lists: MetricLists, metrics: Mapping[str, float]) -> None:
    for name, value in metrics.items():
        lists[name].append(value)


@contextmanager
def taken_metrics(lists: MetricLists) -> Iterator[Metrics]:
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
    """Merge (weight, metrics) pairs: the least of minima, the greatest of maxima, and else the weighted mean.

    A part of weight 0 counts in nothing.
    """
    parts = [(weight, metrics) for weight, metrics in parts if weight]
    result = {}
    for name in dict.fromkeys(name for _, metrics in parts for name in metrics):
        weights = [weight for weight, metrics in parts if name in metrics]
        values = [metrics[name] for _, metrics in parts if name in metrics]
        is_from_trl = name.startswith(("clip_ratio", "completions", "sampling"))
        words = name.rpartition("/")[2].split("_") if is_from_trl else []
        if "min" in words:
            result[name] = min(values)
        elif "max" in words:
            result[name] = max(values)
        else:
            result[name] = sum(weight * value for weight, value in zip(weights, values, strict=True)) / sum(weights)
    return result
