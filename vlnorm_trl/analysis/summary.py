"""The paper's statistics over runs, and whether a difference is more than noise."""

import warnings
from collections.abc import Sequence
from statistics import StatisticsError, correlation, fmean, stdev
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
    key = f"eval_avg@{k}"
    scored = evaluations(run.history)
    best = max(scored, key=lambda entry: entry[key])
    final = scored[-1][key]
    reaching = [entry for entry in scored if goal is not None and entry[key] >= goal - 1e-12]
    # A goal that the run met before any training says nothing about it.
    met_at_the_start = bool(reaching) and reaching[0]["step"] == 0
    had_goal = goal is not None and not met_at_the_start
    reached = reaching[0] if had_goal and reaching else {}
    fall_threshold = min(LARGE_FALL, max(LARGE_FALL / 2, best[key] / 4))
    return {
        "run": str(run.path),
        "seed": run.recipe.get("seed"),
        "finished": run.finished,
        "last_step": run.history[-1]["step"],
        "best_avg": best[key],
        "pass_at_best": best.get(f"eval_pass@{k}"),
        "final_avg": final,
        "mean_avg": fmean(entry[key] for entry in scored),
        "fell": best[key] - final >= fall_threshold,
        "changes": run.changes,
        "had_goal": had_goal,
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

    baseline_by_seed = {run["seed"]: run[key] for run in baseline}
    seeds = {run["seed"] for run in runs}
    is_paired = seeds == baseline_by_seed.keys() and len(seeds) == len(runs) == len(baseline)
    samples = [[run[key] - baseline_by_seed[run["seed"]] for run in runs]] if is_paired else [ours, theirs]
    if all(stdev(sample) < 1e-10 for sample in samples):  # equal gaps on few seeds say nothing about the noise
        return {"value": gap, "margin": None, "within_noise": True if abs(gap) < 1e-12 else None}

    with warnings.catch_warnings():
        # SciPy warns of a side whose scores are all equal, though the other side's spread gives a sound interval.
        warnings.filterwarnings("ignore", "Precision loss", RuntimeWarning)
        test = stats.ttest_1samp(samples[0], 0) if is_paired else stats.ttest_ind(ours, theirs, equal_var=False)
    low, high = test.confidence_interval(1 - 0.05 / comparisons)
    margin = float(high - low) / 2
    return {"value": gap, "margin": margin, "within_noise": abs(gap) <= margin}
