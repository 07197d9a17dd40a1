"""The table of an evaluation's responses, and the metrics that come from it. They depend on no batch size."""

import copy
import json
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean, stdev
from typing import Any

import torch

from ..batches import Row
from ..errors import InputError
from ..sampling.rollouts import Rollout
from ..sampling.stop_rules import truncation_metrics
from ..scores import group_name, set_scores
from ..trl_internals.metrics import Metrics
from ..trl_internals.swaps import accepted_arguments


def table_row(question: int, rollout: Rollout, score: float, total: float, reward_names: Sequence[str]) -> Row:
    """One response, as `trainer.eval_samples` and completions.jsonl hold it. A missing value is `None`."""
    return {
        "question": question,
        "prompt": rollout.row.get("prompt"),
        "completion": rollout.generated.completion,
        "length": rollout.length,
        "truncated": rollout.is_truncated,
        "score": _known(score),
        "reward": _known(total),
        "rewards": dict(zip(reward_names, map(_known, rollout.rewards), strict=True)),
        "columns": {name: cell for name, cell in rollout.row.items() if name != "prompt" and _is_json(cell)},
    }


def _known(value: float) -> float | None:
    return None if math.isnan(value) else value


def _is_json(cell: Any) -> bool:
    """Pictures and the like stay in the data set."""
    try:
        json.dumps(cell)
    except (TypeError, ValueError):
        return False
    return True


def scores_of(table: Sequence[Row], k: int) -> Metrics:
    """Avg@k and Pass@k. Each question's `k` responses stand together."""
    return set_scores(torch.tensor([math.nan if row["score"] is None else row["score"] for row in table]).view(-1, k))


def statistics_of(table: Sequence[Row]) -> Metrics:
    """TRL's metrics of rewards and lengths. TRL itself gives the mean of its batches' values."""
    lengths = [row["length"] for row in table]
    metrics = {
        "completions/mean_length": fmean(lengths),
        "completions/min_length": float(min(lengths)),
        "completions/max_length": float(max(lengths)),
        **truncation_metrics([(row["length"], row["truncated"]) for row in table]),
    }
    metrics["reward"], metrics["reward_std"] = _mean_and_deviation([row["reward"] for row in table])
    for name in table[0]["rewards"]:
        values = [row["rewards"][name] for row in table]
        metrics[f"rewards/{name}/mean"], metrics[f"rewards/{name}/std"] = _mean_and_deviation(values)
        metrics[f"rewards/{name}/none_share"] = values.count(None) / len(values)
    return metrics


def _mean_and_deviation(values: Sequence[float | None]) -> tuple[float, float]:
    known = [value for value in values if value is not None]
    return fmean(known) if known else math.nan, stdev(known) if len(known) > 1 else math.nan


def scores_by_group(table: Sequence[Row], column: str | None, k: int) -> Metrics:
    """Avg@k for each value of `column`. Rows of a set that lacks the column are in no group."""
    groups: dict[str, list[Row]] = defaultdict(list)
    for start in range(0, len(table), k):
        if column in table[start]["columns"]:
            groups[group_name(table[start]["columns"][column])] += table[start : start + k]
    return {f"groups/{name}/avg@{k}": scores_of(groups[name], k)[f"avg@{k}"] for name in sorted(groups)}


def users_metrics(compute_metrics: Callable[..., Any], table: Sequence[Row], questions: Sequence[Row]) -> Metrics:
    """Call `compute_metrics` like a reward function. It gets only the arguments that it can take."""
    rows = [questions[row["question"]] | row["columns"] for row in table]
    arguments = {name: [row.get(name) for row in rows] for name in rows[0] if name != "prompt"} | {
        "prompts": [row["prompt"] for row in table],
        "completions": [row["completion"] for row in table],
        "rewards": {name: [row["rewards"][name] for row in table] for name in table[0]["rewards"]},
    }
    metrics = compute_metrics(**copy.deepcopy(accepted_arguments(compute_metrics, arguments)))
    if not isinstance(metrics, Mapping) or not all(map(_is_a_number, metrics.values())):
        raise InputError(f"`compute_metrics` must return a dict of numbers, but returned {metrics!r:.80}.")
    return {str(name).removeprefix("eval_"): float(value) for name, value in metrics.items()}


def _is_a_number(value: Any) -> bool:
    return hasattr(value, "__float__") and not getattr(value, "ndim", 0)
