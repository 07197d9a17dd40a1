"""Evaluation on named sets, in which each question counts once whatever the batch size and process count."""

import time
from collections import defaultdict
from collections.abc import Mapping
from statistics import fmean
from typing import Any

import torch
from accelerate.utils import gather_object

from ..errors import InputError
from ..planning import plan_evaluation
from ..scores import scores_over_sets, set_scores
from .base import Row, overriding
from .rollouts import RolloutHooks


class EvaluationHooks(RolloutHooks):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.eval_samples: dict[str, list[Row]] = {}  # the latest evaluation's responses, by set

    def evaluate(
        self, eval_dataset: Any = None, ignore_keys: list[str] | None = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """Log Avg@k, Pass@k and TRL's metrics for each set, and for several sets their means, as one entry."""
        data = self.eval_dataset if eval_dataset is None else eval_dataset
        if isinstance(data, str):
            data = self.eval_dataset[data]
        if data is None:
            raise InputError("There is nothing to evaluate on: pass `eval_dataset`.")
        named = isinstance(data, Mapping)
        metrics: dict[str, float] = {}
        scores, questions = {}, {}
        self.eval_samples = {}
        for name, dataset in (data if named else {"eval": data}).items():
            rows = list(dataset)
            if not rows:
                raise InputError(f"The evaluation set `{name}` is empty.")
            self.eval_samples[name], figures = self._evaluate_set(rows)
            scores[name] = set_scores(torch.tensor([s["score"] for s in self.eval_samples[name]]).view(len(rows), -1))
            questions[name] = len(rows)
            prefix = f"{metric_key_prefix}_{name}" if named else metric_key_prefix
            metrics |= {f"{prefix}_{key}": value for key, value in (scores[name] | figures).items()}
        if named:
            metrics |= {f"{metric_key_prefix}_{k}": v for k, v in scores_over_sets(scores, questions).items()}
        self.log(metrics)
        self.control: Any = self.callback_handler.on_evaluate(self.args, self.state, self.control, metrics)
        return metrics

    def _evaluate_set(self, rows: list[Row]) -> tuple[list[Row], dict[str, float]]:
        started, k = time.perf_counter(), self.num_generations_eval
        plan = plan_evaluation(len(rows), self.args.per_device_eval_batch_size // k, self.accelerator.num_processes)
        numbers = [[n for n in batch[self.accelerator.process_index] for _ in range(k)] for batch in plan]
        inputs = [[dict(rows[number % len(rows)]) for number in batch] for batch in numbers]

        logged: dict[str, list[float]] = defaultdict(list)
        with overriding(self, _metrics={"eval": logged}), self._recording() as rollouts:
            output = self.evaluation_loop(inputs, "Evaluation", prediction_loss_only=True)

        rewards = torch.tensor([rollout.rewards for rollout in rollouts])
        samples = [
            {
                "question": number,
                "prompt": rollout.row.get("prompt"),
                "completion": rollout.generated.completion,
                "length": len(rollout.generated.completion_ids),
                "score": score,
                "reward": total,
            }
            for number, rollout, score, total in zip(
                (number for batch in numbers for number in batch),
                rollouts,
                self.task_scores(rewards).nan_to_num(0.0).tolist(),
                self.total_rewards(rollouts).tolist(),
                strict=True,
            )
            if number < len(rows)
        ]
        samples = sorted(gather_object(samples), key=lambda sample: sample["question"])
        figures = {key: fmean(known) for key, values in logged.items() if (known := [v for v in values if v == v])}
        figures |= {key.removeprefix("eval_"): value for key, value in output.metrics.items()}
        return samples, figures | {
            "reward": fmean(sample["reward"] for sample in samples),
            "completions/mean_length": fmean(sample["length"] for sample in samples),
            "questions": len(rows),
            "runtime": round(time.perf_counter() - started, 3),
        }

    def prediction_step(self, model: torch.nn.Module, inputs: list[Row], *args: Any, **kwargs: Any) -> Any:
        if self.args.eval_loss:
            return super().prediction_step(model, inputs, *args, **kwargs)
        self.sample_and_score(inputs)
        return None, None, None
