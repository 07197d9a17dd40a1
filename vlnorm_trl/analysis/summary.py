"""The paper's statistics over runs, and whether a difference is more than noise."""

import math
from collections.abc import Sequence
from statistics import StatisticsError, correlation, fmean, stdev, variance
from typing import Any

from scipy import stats

from ..runs.history import evaluations
from .runs import Run

# A run has fallen if it ends this far below its best, or half as far and a quarter of its best.
LARGE_FALL = 0.1


def monotonicity(scores: Sequence[float]) -> float | None:
    """Pearson's r of score against evaluation index. None for a constant score, and for two, which always give ±1."""
    try:
        return correlation(range(len(scores)), scores) if len(scores) > 2 else None
    except StatisticsError:
        return None


def summarize_run(run: Run, k: int, goal: float | None) -> dict[str, Any]:
    """Pass@k is that of the checkpoint with the best Avg@k, as in the paper."""
    key, scored = f"eval_avg@{k}", evaluations(run.history)
    best = max(scored, key=lambda entry: entry[key])
    final = scored[-1][key]
    # A goal that the run met before any training says nothing about it.
    is_a_goal = goal is not None and not (scored[0]["step"] == 0 and scored[0][key] >= goal - 1e-12)
    reached = next((entry for entry in scored if goal is not None and is_a_goal and entry[key] >= goal - 1e-12), {})
    return {
        "run": str(run.path),
        "seed": run.recipe.get("seed"),
        "finished": run.finished,
        "last_step": run.history[-1]["step"],
        "best_avg": best[key],
        "pass_at_best": best.get(f"eval_pass@{k}"),
        "final_avg": final,
        "mean_avg": fmean(entry[key] for entry in scored),
        "fell": best[key] - final >= min(LARGE_FALL, max(LARGE_FALL / 2, best[key] / 4)),
        "changes": run.changes,
        "had_goal": is_a_goal,
        "monotonicity": monotonicity([entry[key] for entry in scored]),
        "steps_to_baseline": reached.get("step"),
        "seconds_to_baseline": reached.get("train_seconds"),
    }


def spread(values: Sequence[float | None]) -> dict[str, Any]:
    known = [value for value in values if value is not None]
    return {"mean": fmean(known) if known else None, "sd": stdev(known) if len(known) > 1 else None, "n": len(known)}


def difference(
    runs: Sequence[dict[str, Any]], baseline: Sequence[dict[str, Any]], comparisons: int = 1, key: str = "best_avg"
) -> dict[str, Any]:
    """The gap in a score with its 95% margin, widened for the number of comparisons (Bonferroni).

    Paired by seed where both sides ran the same seeds, else Welch's. The margin is None with one run on a side.
    """
    ours, theirs = ([run[key] for run in side] for side in (runs, baseline))
    gap = fmean(ours) - fmean(theirs)
    if min(len(ours), len(theirs)) < 2:
        return {"value": gap, "margin": None, "within_noise": None}
    by_seed = {run["seed"]: run[key] for run in baseline}
    if len(by_seed) == len(baseline) == len(runs) and {run["seed"] for run in runs} == by_seed.keys():
        parts = [[run[key] - by_seed[run["seed"]] for run in runs]]
    else:
        parts = [ours, theirs]
    errors = [variance(part) / len(part) for part in parts]
    if sum(errors) < 1e-20:  # equal gaps on few seeds say nothing about the noise
        return {"value": gap, "margin": None, "within_noise": True if abs(gap) < 1e-12 else None}
    freedom = sum(errors) ** 2 / sum(error**2 / (len(part) - 1) for error, part in zip(errors, parts, strict=True))
    margin = float(stats.t.ppf(1 - 0.025 / comparisons, freedom)) * math.sqrt(sum(errors))
    return {"value": gap, "margin": margin, "within_noise": abs(gap) <= margin}
