"""Evaluation on named sets, in which each question counts once whatever the batch size and process count."""

import copy
import math
import time
from collections.abc import Mapping
from statistics import fmean
from typing import TYPE_CHECKING, Any

import torch
from accelerate.utils import gather_object

from ..batches import Row
from ..errors import InputError
from ..planning import plan_evaluation
from ..scores import scores_over_sets, set_scores
from .metrics import Figures, merged, taken_metrics
from .rollouts import Rollout

if TYPE_CHECKING:
    from ..trainer import VLNormGRPOTrainer


def evaluate_sets(trainer: "VLNormGRPOTrainer", data: Any, prefix: str) -> Figures:
    """Each set's figures, and for named sets also the figures of all together. Fills `trainer.eval_samples`."""
    if data is None:
        raise InputError("There is nothing to evaluate on: pass `eval_dataset`.")
    sets = {name: list(rows) for name, rows in (data if isinstance(data, Mapping) else {"eval": data}).items()}
    if empty := [name for name, rows in sets.items() if not rows]:
        raise InputError(f"The evaluation set `{empty[0]}` is empty.")
    scores, figures = {}, {}
    trainer.eval_samples = {}
    for name, rows in sets.items():
        trainer.eval_samples[name], figures[name] = _evaluate_set(trainer, rows)
        known = [math.nan if sample["score"] is None else sample["score"] for sample in trainer.eval_samples[name]]
        scores[name] = set_scores(torch.tensor(known).view(len(rows), -1))
    if not isinstance(data, Mapping):
        return {f"{prefix}_{key}": value for key, value in (scores["eval"] | figures["eval"]).items()}

    metrics = {f"{prefix}_{name}_{key}": v for name in sets for key, v in (scores[name] | figures[name]).items()}
    scored = {
        name: len({sample["question"] for sample in samples if sample["score"] is not None})
        for name, samples in trainer.eval_samples.items()
    }
    overall = merged([(len(rows), figures[name]) for name, rows in sets.items()])
    overall |= {key: sum(of_set[key] for of_set in figures.values()) for key in ("questions", "runtime")}
    overall |= _mean_reward([sample for samples in trainer.eval_samples.values() for sample in samples])
    return metrics | {f"{prefix}_{key}": v for key, v in (overall | scores_over_sets(scores, scored)).items()}


def _evaluate_set(trainer: "VLNormGRPOTrainer", rows: list[Row]) -> tuple[list[Row], Figures]:
    started, k, accelerator = time.perf_counter(), trainer.num_generations_eval, trainer.accelerator
    plan = plan_evaluation(len(rows), max(1, trainer.args.per_device_eval_batch_size // k), accelerator.num_processes)
    numbers = [[n for n in batch[accelerator.process_index] for _ in range(k)] for batch in plan]
    inputs = [[copy.deepcopy(rows[number % len(rows)]) for number in batch] for batch in numbers]

    rollouts: list[Rollout] = []
    trainer._eval_rollouts = rollouts
    try:
        with taken_metrics(trainer._metrics["eval"]) as figures:
            output = trainer.evaluation_loop(inputs, "Evaluation", prediction_loss_only=True)
    finally:
        trainer._eval_rollouts = None
    figures |= {name: values[-1] for name, values in trainer._metrics["eval"].items()}
    trainer._metrics["eval"].clear()

    samples = [
        {
            "question": number,
            "prompt": rollout.row.get("prompt"),
            "completion": rollout.generated.completion,
            "length": len(rollout.generated.completion_ids),
            "score": None if math.isnan(score) else score,
            "reward": None if math.isnan(total) else total,
        }
        for number, rollout, score, total in zip(
            (number for batch in numbers for number in batch),
            rollouts,
            trainer.task_scores(torch.tensor([rollout.rewards for rollout in rollouts])).tolist(),
            trainer.total_rewards(rollouts).tolist(),
            strict=True,
        )
        if number < len(rows)
    ]
    samples = sorted(gather_object(samples), key=lambda sample: sample["question"])
    figures |= {key.removeprefix("eval_"): value for key, value in output.metrics.items()}
    return samples, figures | _mean_reward(samples) | {
        "completions/mean_length": fmean(sample["length"] for sample in samples),
        "questions": len(rows),
        "runtime": round(time.perf_counter() - started, 3),
    }


def _mean_reward(samples: list[Row]) -> Figures:
    known = [sample["reward"] for sample in samples if sample["reward"] is not None]
    return {"reward": fmean(known) if known else math.nan}
