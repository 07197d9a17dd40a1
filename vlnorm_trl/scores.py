"""Task scores: what counts as solved, which groups carry signal, Avg@k and Pass@k."""

import math
from collections.abc import Mapping
from statistics import fmean

import torch


def task_scores(rewards: torch.Tensor, solved_threshold: float | None) -> torch.Tensor:
    """1 for a solved response and 0 for any other, so that format credit counts for nothing. NaN stays NaN."""
    if solved_threshold is None:
        return rewards
    return torch.where(rewards.isnan(), rewards, (rewards > solved_threshold).to(rewards.dtype))


def informative_groups(scores: torch.Tensor) -> torch.Tensor:
    """For (groups, G) scores, where they differ. Compares values, as a standard deviation would be rounded."""
    return scores.nan_to_num(-math.inf).amax(1) > scores.nan_to_num(math.inf).amin(1)


def uniform_groups(rewards: torch.Tensor, summed: bool) -> torch.Tensor:
    """For (groups, G, functions) rewards, where all scored responses are equal to within float32's rounding: in
    their sums, or else in every function."""
    size = rewards.abs().nansum(2).amax(1, keepdim=True)
    if summed:
        rewards = rewards.nansum(2, keepdim=True).masked_fill(rewards.isnan().all(2, keepdim=True), math.nan)
    spread = rewards.nan_to_num(-math.inf).amax(1) - rewards.nan_to_num(math.inf).amin(1)
    return (spread <= torch.finfo(torch.float32).eps * size).all(1)


def choose_groups(informative: torch.Tensor, count: int) -> torch.Tensor:
    """Indices of `count` groups in the order drawn: informative ones first, others only to fill the batch."""
    return (~informative).to(torch.uint8).argsort(stable=True)[:count].sort().values


def pass_at_k(samples: int, solved: int, k: int) -> float:
    """Unbiased estimate of the chance that one of k responses is right, from `samples` ≥ k of them."""
    return 1 - math.comb(samples - solved, k) / math.comb(samples, k)


def set_scores(scores: torch.Tensor) -> dict[str, float]:
    """Avg@n of (questions, n) scores, and Pass@k for k = n and each power of two below it.

    A response without a score (NaN) counts in nothing, and k is at most a question's number of scored responses.
    """
    samples = scores.shape[1]
    scores = scores[~scores.isnan().all(1)].double()
    counts = list(zip((~scores.isnan()).sum(1).tolist(), (scores >= 1).sum(1).tolist(), strict=True))
    passes = [_mean([pass_at_k(n, solved, min(k, n)) for n, solved in counts]) for k in _pass_sizes(samples)]
    return dict(zip(score_names(samples), [_mean(scores.nanmean(1).tolist()), *passes], strict=True))


def _mean(values: list[float]) -> float:
    return fmean(values) if values else math.nan


def score_names(samples: int) -> list[str]:
    return [f"avg@{samples}", *(f"pass@{k}" for k in _pass_sizes(samples))]


def _pass_sizes(samples: int) -> list[int]:
    return sorted({2**power for power in range(samples.bit_length())} | {samples})


def scores_over_sets(sets: Mapping[str, Mapping[str, float]], questions: Mapping[str, int]) -> dict[str, float]:
    """For each score, its mean weighted by question count, and under `mean_` its plain mean."""
    overall = {}
    scored = [name for name in sets if questions[name]]
    for key in next(iter(sets.values())):
        values = [sets[name][key] for name in scored]
        overall[key] = fmean(values, [questions[name] for name in scored]) if scored else math.nan
        overall[f"mean_{key}"] = _mean(values)
    return overall


def group_name(cell: object) -> str:
    """A value of the column `eval_group_by`, as it stands in the name of a metric."""
    return " ".join(str(cell).split()) or "empty"
