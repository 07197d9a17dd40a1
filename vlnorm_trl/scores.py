"""Task scores: what counts as solved, which groups carry signal, Avg@k and Pass@k."""

import math
from collections.abc import Mapping

import torch


def task_scores(rewards: torch.Tensor, solved_threshold: float | None) -> torch.Tensor:
    """1 for a solved response and 0 for any other, so that format credit counts for nothing. NaN stays NaN."""
    if solved_threshold is None:
        return rewards
    return torch.where(rewards.isnan(), rewards, (rewards > solved_threshold).to(rewards.dtype))


def informative_groups(scores: torch.Tensor) -> torch.Tensor:
    """For (groups, G) scores, where they differ. Compares values, as a standard deviation would be rounded."""
    return scores.nan_to_num(-math.inf).amax(1) > scores.nan_to_num(math.inf).amin(1)


def choose_groups(informative: torch.Tensor, count: int) -> torch.Tensor:
    """Indices of `count` groups in the order drawn: informative ones first, others only to fill the batch."""
    return (~informative).to(torch.uint8).argsort(stable=True)[:count].sort().values


def pass_at_k(samples: int, solved: int, k: int) -> float:
    """Unbiased estimate of the chance that one of k responses is right, from `samples` ≥ k of them."""
    return 1 - math.comb(samples - solved, k) / math.comb(samples, k)


def set_scores(scores: torch.Tensor) -> dict[str, float]:
    """Avg@n of (questions, n) scores, and Pass@k for k = n and each power of two below it."""
    scores = scores.nan_to_num(0.0).double()
    samples = scores.shape[1]
    solved = (scores >= 1).sum(1).tolist()
    passes = [sum(pass_at_k(samples, count, k) for count in solved) / len(solved) for k in _pass_sizes(samples)]
    return dict(zip(score_names(samples), [scores.mean().item(), *passes], strict=True))


def score_names(samples: int) -> list[str]:
    return [f"avg@{samples}", *(f"pass@{k}" for k in _pass_sizes(samples))]


def _pass_sizes(samples: int) -> list[int]:
    return sorted({2**power for power in range(samples.bit_length())} | {samples})


def scores_over_sets(sets: Mapping[str, Mapping[str, float]], questions: Mapping[str, int]) -> dict[str, float]:
    """For each score, its mean weighted by question count, and under `mean_` its plain mean."""
    overall = {}
    for key in next(iter(sets.values())):
        overall[key] = sum(scores[key] * questions[name] for name, scores in sets.items()) / sum(questions.values())
        overall[f"mean_{key}"] = sum(scores[key] for scores in sets.values()) / len(sets)
    return overall
