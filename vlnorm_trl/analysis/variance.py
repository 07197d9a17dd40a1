"""The variance and bias of each aggregation's gradient, from a pool of responses. docs/analysis.md has the method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from scipy import optimize, stats

from ..errors import RunError
from ..weights import aggregation_weights

# Each prompt's responses are dealt into this many blocks. Leaving out one at a time gives every interval.
BLOCKS = 16
ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0)
PLAIN = "Dr. GRPO Norm"  # its weights are all equal, so it is the plain policy gradient over M
ESTIMATORS = {
    "GRPO Norm": ("grpo", None),
    "DAPO Norm": ("dapo", None),
    PLAIN: ("dr_grpo", None),
    **{f"VL Norm α={alpha:g}": ("vl_norm", alpha) for alpha in ALPHAS},
}
_T_95 = float(stats.t.ppf(0.975, BLOCKS - 1))


@dataclass
class Pool:
    scores: torch.Tensor  # (prompts, responses, d): ∇ Σ_t log π of each response
    lengths: torch.Tensor  # (prompts, responses); 0 for a masked response
    rewards: torch.Tensor  # (prompts, responses)


@dataclass(frozen=True)
class BatchShape:
    groups: int
    group_size: int
    max_length: int
    min_length: int = 1
    scope: str = "batch"
    scale_rewards: str = "group"


def advantages(rewards: torch.Tensor, scale_rewards: str) -> torch.Tensor:
    """As TRL computes them, for rewards of shape (..., groups, G)."""
    centred = rewards - rewards.mean(-1, keepdim=True)
    if scale_rewards == "none":
        return centred
    return centred / (rewards.std(-1 if scale_rewards == "group" else (-2, -1), keepdim=True) + 1e-4)


def squared_deviations(pool: Pool, scale_rewards: str) -> torch.Tensor:
    """‖g_i − E[g]‖² for g_i = A_i ∇ log π, with the baseline and the mean taken over its prompt's responses."""
    gradients = advantages(pool.rewards, scale_rewards)[..., None] * pool.scores
    return (gradients - gradients.mean(1, keepdim=True)).square().sum(-1).double()


def fit_exponent(lengths: torch.Tensor, deviations: torch.Tensor) -> dict[str, float] | None:
    """b in `E[deviation] = c_prompt · L^b`, with its 95% interval. None if lengths do not vary within prompts.

    A gamma regression, which fits the mean. A line through the logarithms would fit the geometric mean.
    """
    usable = (lengths > 0) & (deviations > 0)
    log_lengths = lengths.double().clamp(min=1).log()

    def fit(kept: torch.Tensor) -> float:
        counts = kept.sum(1)
        centred = log_lengths - ((log_lengths * kept).sum(1) / counts.clamp(min=1))[:, None]
        if not (centred.abs() > 1e-9)[kept].any():
            return math.nan

        def deviance(exponent: float) -> float:
            return float(torch.xlogy(counts, (deviations * (-exponent * centred).exp() * kept).sum(1)).sum())

        return float(optimize.minimize_scalar(deviance, bounds=(-10, 10), method="bounded").x)

    block = torch.arange(lengths.shape[1]) % BLOCKS
    fits = torch.tensor([fit(usable), *(fit(usable & (block != left_out)) for left_out in range(BLOCKS))])
    if fits.isnan().any():
        return None
    return {"value": float(fits[0]), "low": float(fits[0]) - _margin(fits), "high": float(fits[0]) + _margin(fits)}


def measure(pool: Pool, shape: BatchShape, batches: int = 2000, seed: int = 0) -> dict[str, Any]:
    """Draw training batches from the pool, and compare what each aggregation makes of them."""
    deviations = squared_deviations(pool, shape.scale_rewards)
    if not deviations.any():
        raise RunError("No prompt's rewards vary, so every gradient is 0. Try another checkpoint or more `--prompts`.")
    token_variance = float(deviations.sum() / pool.lengths.sum())  # the paper's V
    draws = _Draws(pool, shape, batches, seed)
    plain_means = draws.moments(draws.weights(*ESTIMATORS[PLAIN]))[0]
    signal = _inner(plain_means, plain_means)
    resolved = float(signal[0]) > _margin(signal)

    rows, errors = [], {}
    for name, (mode, alpha) in ESTIMATORS.items():
        weights = draws.weights(mode, alpha)
        means, variance = draws.moments(weights)
        predicted = token_variance * float((weights.square() * draws.lengths).sum(1).mean())
        row = {"method": name, "alpha": alpha, "variance": float(variance[0]), "predicted_variance": predicted}
        if resolved:
            squared_norm, scale = _inner(means, means), _inner(means, plain_means) / signal
            along = scale.square() * signal
            across = squared_norm - along
            error = (variance + across) / along
            predicted_norm = float(weights.sum(1).mean() * shape.max_length * signal[0].sqrt())
            row |= {
                "cv": math.sqrt(variance[0] / max(squared_norm[0], along[0])),
                "predicted_cv": math.sqrt(predicted) / predicted_norm,
                "scale": float(scale[0]),
                "scale_margin": _margin(scale),
                "angle": _degrees(float(across[0]), float(along[0]), float(scale[0])),
                "angle_noise": _degrees(_margin(across), float(along[0])),
                "direction_error": float(error[0]),
            }
            if alpha is not None:
                errors[alpha] = error
        rows.append(row)
    favoured = _not_worse_than_best(errors)
    return {
        "exponent": fit_exponent(pool.lengths, deviations),
        "token_variance": token_variance,
        "mean_gradient_resolved": resolved,
        "methods": rows,
        "best_alpha": favoured[0] if 0 < len(favoured) < len(ALPHAS) else None,
        "alphas_within_noise": sorted(favoured),
    }


class _Draws:
    """The same simulated batches for every aggregation. A batch's gradient is a weighted sum of the pool's scores."""

    def __init__(self, pool: Pool, shape: BatchShape, batches: int, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        prompts, responses = pool.rewards.shape
        picks = torch.randint(prompts, (batches, shape.groups, 1), generator=generator) * responses
        # A group takes no response twice, or the pool's own noise would be counted as variance between prompts.
        even = torch.ones(shape.groups, responses)
        picks = picks + torch.stack([even.multinomial(shape.group_size, generator=generator) for _ in range(batches)])
        self._shape, self._picks = shape, picks.flatten(1)
        self._advantages = advantages(pool.rewards.flatten()[picks], shape.scale_rewards).flatten(1)
        self.lengths = pool.lengths.flatten()[self._picks]
        self._scores = pool.scores.flatten(0, 1)
        self._gram = self._scores @ self._scores.T
        self._in_block = torch.nn.functional.one_hot(torch.arange(responses).repeat(prompts) % BLOCKS).T.float()

    def weights(self, mode: str, alpha: float | None) -> torch.Tensor:
        shape, lengths = self._shape, self.lengths
        size = shape.group_size if shape.scope == "group" else lengths.shape[1]
        averaged = aggregation_weights(
            lengths.flatten(), mode, alpha or 0, shape.max_length, min_length=shape.min_length, group_size=size
        )
        return averaged.view_as(lengths) * len(lengths)

    def moments(self, weights: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The mean gradient as each block estimates it, and the variance with all blocks, then without each."""
        coefficients = torch.zeros(len(weights), len(self._scores))
        coefficients.scatter_add_(1, self._picks, weights * self._advantages)
        mean = coefficients.mean(0)
        centred = coefficients - mean
        shares = (self._in_block @ (centred * (centred @ self._gram)).mean(0)).double()
        variance = torch.cat([shares.sum()[None], (shares.sum() - shares) * BLOCKS / (BLOCKS - 1)])
        return BLOCKS * ((self._in_block * mean) @ self._scores).double(), variance


def _inner(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """⟨E a, E b⟩ with all blocks, then without each. Only unlike blocks are paired, so their noise cancels."""
    pairs = (a @ b.T).fill_diagonal_(0)
    without = (pairs.sum() - pairs.sum(0) - pairs.sum(1)) / ((BLOCKS - 1) * (BLOCKS - 2))
    return torch.cat([pairs.sum()[None] / (BLOCKS * (BLOCKS - 1)), without])


def _margin(estimates: torch.Tensor) -> float:
    """Half the jackknife's 95% interval, from an estimate followed by those without each block."""
    return _T_95 * math.sqrt((BLOCKS - 1) * estimates[1:].var(correction=0))


def _degrees(across: float, along: float, direction: float = 1.0) -> float:
    return math.degrees(math.atan2(math.sqrt(max(across, 0)), math.copysign(math.sqrt(along), direction)))


def _not_worse_than_best(errors: Mapping[float, torch.Tensor]) -> list[float]:
    """Best first."""
    ranked = sorted(errors, key=lambda alpha: float(errors[alpha][0]))
    gaps = {alpha: errors[alpha] - errors[ranked[0]] for alpha in ranked}
    return [alpha for alpha, gap in gaps.items() if gap[0] <= _margin(gap) + 1e-5 * abs(errors[alpha][0])]
