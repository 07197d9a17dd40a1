"""Evaluation on named sets, in which each question counts once whatever the batch size and process count."""

import copy
import math
import time
from collections.abc import Callable, Mapping
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object

from ..batches import Row
from ..errors import InputError
from ..processes import Processes
from ..scores import scores_over_sets, set_scores
from ..trl_internals.metrics import Figures, merged
from .rollouts import Rollout


class Scored(NamedTuple):
    """One process's responses to a set, in the order of its rows."""

    rollouts: list[Rollout]
    scores: list[float]
    rewards: list[float]
    figures: Figures


Score = Callable[[list[list[Row]]], Scored]  # from batches of rows


def plan_evaluation(questions: int, per_batch: int, ranks: int) -> list[list[range]]:
    """Question numbers, as `plan[batch][rank]`, equally many for each rank. Those from `questions` on are padding."""
    plan = []
    for start in range(0, questions, per_batch * ranks):
        size = min(per_batch, -(-(questions - start) // ranks))
        plan.append([range(start + rank * size, start + (rank + 1) * size) for rank in range(ranks)])
    return plan


def evaluate_sets(
    data: Any, prefix: str, k: int, batch_size: int, processes: Processes, score: Score
) -> tuple[Figures, dict[str, list[Row]]]:
    """Each set's figures, for named sets also those of all together, and each set's `k` responses to a question."""
    if data is None:
        raise InputError("There is nothing to evaluate on: pass `eval_dataset`.")
    sets = {name: list(rows) for name, rows in (data if isinstance(data, Mapping) else {"eval": data}).items()}
    if empty := [name for name, rows in sets.items() if not rows]:
        raise InputError(f"The evaluation set `{empty[0]}` is empty.")
    scores, figures, responses = {}, {}, {}
    for name, rows in sets.items():
        responses[name], figures[name] = _evaluate_set(rows, k, batch_size, processes, score)
        known = [math.nan if sample["score"] is None else sample["score"] for sample in responses[name]]
        scores[name] = set_scores(torch.tensor(known).view(len(rows), -1))
    if not isinstance(data, Mapping):
        return {f"{prefix}_{key}": value for key, value in (scores["eval"] | figures["eval"]).items()}, responses

    metrics = {f"{prefix}_{name}_{key}": v for name in sets for key, v in (scores[name] | figures[name]).items()}
    scored = {
        name: len({sample["question"] for sample in samples if sample["score"] is not None})
        for name, samples in responses.items()
    }
    overall = merged([(len(rows), figures[name]) for name, rows in sets.items()])
    overall |= {key: sum(of_set[key] for of_set in figures.values()) for key in ("questions", "runtime")}
    overall |= _mean_reward([sample for samples in responses.values() for sample in samples])
    return metrics | {
        f"{prefix}_{key}": v for key, v in (overall | scores_over_sets(scores, scored)).items()
    }, responses


def _evaluate_set(
    rows: list[Row], k: int, batch_size: int, processes: Processes, score: Score
) -> tuple[list[Row], Figures]:
    started = time.perf_counter()
    plan = plan_evaluation(len(rows), max(1, batch_size // k), processes.count)
    numbers = [[n for n in batch[processes.index] for _ in range(k)] for batch in plan]
    scored = score([[copy.deepcopy(rows[number % len(rows)]) for number in batch] for batch in numbers])
    samples = [
        {
            "question": number,
            "prompt": rollout.row.get("prompt"),
            "completion": rollout.generated.completion,
            "length": len(rollout.generated.completion_ids),
            "score": None if math.isnan(task_score) else task_score,
            "reward": None if math.isnan(total) else total,
        }
        for number, rollout, task_score, total in zip(
            chain(*numbers), scored.rollouts, scored.scores, scored.rewards, strict=True
        )
        if number < len(rows)
    ]
    samples = sorted(gather_object(samples), key=lambda sample: sample["question"])
    return samples, scored.figures | _mean_reward(samples) | {
        "completions/mean_length": fmean(sample["length"] for sample in samples),
        "questions": len(rows),
        "runtime": round(time.perf_counter() - started, 3),
    }


def _mean_reward(samples: list[Row]) -> Figures:
    known = [sample["reward"] for sample in samples if sample["reward"] is not None]
    return {"reward": fmean(known) if known else math.nan}
