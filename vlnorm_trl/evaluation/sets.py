"""Evaluation on named sets, in which each question counts once whatever the batch size and number of ranks."""

import copy
import math
import time
from collections.abc import Callable, Mapping, Sized
from itertools import chain
from statistics import fmean
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object

from ..batches import Row
from ..errors import InputError
from ..ranks import Ranks
from ..sampling.rollouts import Rollout
from ..scores import scores_over_sets, set_scores
from ..trl_internals.metrics import Metrics, merged


class Scored(NamedTuple):
    """One rank's responses to a set, in the order of its rows."""

    rollouts: list[Rollout]
    scores: list[float]
    rewards: list[float]
    metrics: Metrics


Score = Callable[[list[list[Row]]], Scored]  # from batches of rows


def plan_evaluation(questions: int, per_batch: int, ranks: int) -> list[list[range]]:
    """Question numbers, as `plan[batch][rank]`, equally many for each rank. Those from `questions` on are padding."""
    plan = []
    for start in range(0, questions, per_batch * ranks):
        size = min(per_batch, -(-(questions - start) // ranks))
        plan.append([range(start + rank * size, start + (rank + 1) * size) for rank in range(ranks)])
    return plan


class EvaluationSet(NamedTuple):
    questions: int
    numbers: list[int]  # of the question in each of this rank's rows
    batches: list[list[Row]]


def split_sets(data: Any, k: int, batch_size: int, ranks: Ranks) -> dict[str, EvaluationSet]:
    """This rank's batches of each set, with `k` rows for a question."""
    if data is None:
        raise InputError("There is nothing to evaluate on: pass `eval_dataset`.")
    sets = {}
    for name, source in (data if isinstance(data, Mapping) else {"eval": data}).items():
        rows = list(source)
        if not rows:
            raise InputError(f"The evaluation set `{name}` is empty.")
        plan = plan_evaluation(len(rows), max(1, batch_size // k), ranks.count)
        numbers = [[number for number in batch[ranks.index] for _ in range(k)] for batch in plan]
        batches = [[rows[number % len(rows)] for number in batch] for batch in numbers]
        sets[name] = EvaluationSet(len(rows), list(chain(*numbers)), batches)
    return sets


def evaluate_sets(
    sets: dict[str, EvaluationSet], are_named: bool, prefix: str, score: Score
) -> tuple[Metrics, dict[str, list[Row]]]:
    """Each set's metrics, for named sets also those of all together, and each set's responses."""
    scores: dict[str, Metrics] = {}
    trl_metrics: dict[str, Metrics] = {}
    responses: dict[str, list[Row]] = {}
    for name, one_set in sets.items():
        responses[name], trl_metrics[name] = _evaluate_set(one_set, score)
        known = [math.nan if sample["score"] is None else sample["score"] for sample in responses[name]]
        scores[name] = set_scores(torch.tensor(known).view(one_set.questions, -1))
    if not are_named:
        return _prefixed(prefix, scores["eval"] | trl_metrics["eval"]), responses

    metrics: Metrics = {}
    for name in sets:
        metrics |= _prefixed(f"{prefix}_{name}", scores[name] | trl_metrics[name])
    scored_questions = {
        name: len({sample["question"] for sample in samples if sample["score"] is not None})
        for name, samples in responses.items()
    }
    overall = merged([(one_set.questions, trl_metrics[name]) for name, one_set in sets.items()])
    overall |= {key: sum(of_set[key] for of_set in trl_metrics.values()) for key in ("questions", "runtime")}
    overall |= _mean_reward([sample for samples in responses.values() for sample in samples])
    overall |= scores_over_sets(scores, scored_questions)
    return metrics | _prefixed(prefix, overall), responses


def _prefixed(prefix: str, metrics: Metrics) -> Metrics:
    return {f"{prefix}_{key}": value for key, value in metrics.items()}


def _evaluate_set(one_set: EvaluationSet, score: Score) -> tuple[list[Row], Metrics]:
    started = time.perf_counter()
    scored = score([[copy.deepcopy(row) for row in batch] for batch in one_set.batches])
    samples = [
        {
            "question": number,
            "prompt": rollout.row.get("prompt"),
            "completion": rollout.generated.completion,
            "length": rollout.length,
            "truncated": rollout.is_truncated,
            "score": None if math.isnan(task_score) else task_score,
            "reward": None if math.isnan(total) else total,
        }
        for number, rollout, task_score, total in zip(
            one_set.numbers, scored.rollouts, scored.scores, scored.rewards, strict=True
        )
        if number < one_set.questions
    ]
    samples = sorted(gather_object(samples), key=lambda sample: sample["question"])
    return samples, scored.metrics | _mean_reward(samples) | {
        "completions/mean_length": fmean(sample["length"] for sample in samples),
        "completions/clipped_ratio": fmean(sample["truncated"] for sample in samples),
        "questions": one_set.questions,
        "runtime": round(time.perf_counter() - started, 3),
    }


def _mean_reward(samples: list[Row]) -> Metrics:
    known = [sample["reward"] for sample in samples if sample["reward"] is not None]
    return {"reward": fmean(known) if known else math.nan}


def question_count(data: Any) -> int:
    """Of the sets that have a length."""
    return sum(
        len(rows) for rows in (data.values() if isinstance(data, Mapping) else [data]) if isinstance(rows, Sized)
    )
