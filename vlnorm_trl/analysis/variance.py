"""The variance and bias of each aggregation's gradient, from sampled responses. docs/analysis.md has the method.

A response's gradient is g = A · ∇ Σ_t log π. The second factor is called its score here, and the score's squared norm
its gradient noise. A tensor of `1 + BLOCKS` estimates is in the order that `jackknife` takes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from ..weights import GROUP_AGGREGATIONS, aggregation_weights
from . import jackknife
from .exponent import fit_exponent
from .jackknife import BLOCKS

ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0)
PLAIN = "Dr. GRPO Norm"  # its weights are all equal, so it is the plain policy gradient over M
ESTIMATORS = {
    "GRPO Norm": ("grpo", None),
    "DAPO Norm": ("dapo", None),
    PLAIN: ("dr_grpo", None),
    **{f"VL Norm α={alpha:g}": ("vl_norm", alpha) for alpha in ALPHAS},
    "Prompt mean": ("prompt_mean", None),
    "Balanced": ("balanced", None),
}


@dataclass
class SampledResponses:
    """Many responses to each of a few prompts."""

    scores: torch.Tensor  # (prompts, responses, d): ∇ Σ_t log π of each response
    lengths: torch.Tensor  # (prompts, responses); 0 for a masked response
    rewards: torch.Tensor  # (prompts, responses)

    def gradient_noise(self) -> torch.Tensor:
        """‖∇ Σ_t log π‖² of each response. It needs no reward."""
        return self.scores.square().sum(-1).double()

    def advantages(self, scale_rewards: str) -> torch.Tensor:
        """With all of a prompt's responses as one group."""
        return compute_advantages(self.rewards, scale_rewards)

    def squared_deviations(self, scale_rewards: str) -> torch.Tensor:
        """The paper's ‖g_i − E[g]‖², with the mean taken over the responses to the same prompt."""
        gradients = self.advantages(scale_rewards)[..., None] * self.scores
        deviations = gradients - gradients.mean(1, keepdim=True)
        return deviations.square().sum(-1).double()

    def count_contrasts(self) -> int:
        """The responses on the smaller side of their prompt's mean reward: on a hard task, the solved ones."""
        advantages = self.advantages("none") * (self.lengths > 0)
        above, below = (advantages > 0).sum(1), (advantages < 0).sum(1)
        return int(torch.minimum(above, below).sum())


@dataclass(frozen=True)
class BatchShape:
    """The settings of the training batches that are simulated."""

    groups: int
    group_size: int
    max_length: int
    min_length: int = 1
    scope: str = "batch"
    scale_rewards: str = "group"


def compute_advantages(rewards: torch.Tensor, scale_rewards: str) -> torch.Tensor:
    """As TRL computes them, for rewards of shape (..., groups, G)."""
    # The mean of equal rewards can be off by a rounding error, which must not pass for an advantage.
    rewards_vary = (rewards != rewards[..., :1]).any(-1, keepdim=True)
    centred = (rewards - rewards.mean(-1, keepdim=True)) * rewards_vary
    if scale_rewards == "none":
        return centred
    dimensions = -1 if scale_rewards == "group" else (-2, -1)
    return centred / (rewards.std(dimensions, keepdim=True) + 1e-4)


def measure(sample: SampledResponses, shape: BatchShape, batches: int = 2000, seed: int = 0) -> dict[str, Any]:
    """Draw training batches from the sample, and compare what each aggregation makes of them."""
    deviations = sample.squared_deviations(shape.scale_rewards)
    token_variance = float(deviations.sum() / sample.lengths.sum())  # the paper's V
    simulated = _SimulatedBatches(sample, shape, batches, seed)
    moments = {name: simulated.moments(mode, alpha) for name, (mode, alpha) in ESTIMATORS.items()}
    plain = moments[PLAIN]
    signal = _inner_product(plain.block_means, plain.block_means)
    is_resolved = float(signal[0]) > jackknife.margin(signal)

    rows, direction_errors = [], {}
    for name, (_, alpha) in ESTIMATORS.items():
        method = moments[name]
        predicted_variance = token_variance * method.predicted_factor
        weight_ratio = method.total_weight / plain.total_weight
        row = {
            "method": name,
            "alpha": alpha,
            "variance": float(method.variance[0]),
            "predicted_variance": predicted_variance,
            "variance_saved": _saving(method.variance / plain.variance, weight_ratio),
            "noise_saved": _saving(method.noise / plain.noise, weight_ratio),
        }
        if is_resolved:
            bias, direction_error = _compare_with_plain(method, plain, signal)
            predicted_norm = float(method.total_weight[0] * shape.max_length * signal[0].sqrt())
            row |= {**bias, "predicted_cv": math.sqrt(predicted_variance) / predicted_norm}
            if alpha is not None:
                direction_errors[alpha] = direction_error
        rows.append(row)

    favoured = _not_worse_than_best(direction_errors)
    return {
        "noise_exponent": fit_exponent(sample.lengths, sample.gradient_noise()),
        "advantage_exponent": fit_exponent(sample.lengths, sample.advantages(shape.scale_rewards).square()),
        "exponent": fit_exponent(sample.lengths, deviations),
        "token_variance": token_variance,
        "contrasts": sample.count_contrasts(),
        "mean_gradient_resolved": is_resolved,
        "methods": rows,
        "best_alpha": favoured[0] if 0 < len(favoured) < len(ALPHAS) else None,
        "alphas_within_noise": sorted(favoured),
    }


@dataclass(frozen=True)
class _Moments:
    """What one aggregation makes of the simulated batches."""

    block_means: torch.Tensor  # (BLOCKS, d): the mean gradient, as each block estimates it
    variance: torch.Tensor  # (1 + BLOCKS,): of a batch's gradient
    noise: torch.Tensor  # (1 + BLOCKS,): Σ x_i² ‖score_i‖², the variance if each advantage were ±1 at random
    total_weight: torch.Tensor  # (1 + BLOCKS,): Σ x_i
    predicted_factor: float  # Σ x_i² L_i, which the paper's Table 1 multiplies by V


class _SimulatedBatches:
    """The same batches for every aggregation. A batch's gradient is a weighted sum of the sample's scores."""

    def __init__(self, sample: SampledResponses, shape: BatchShape, batches: int, seed: int) -> None:
        generator = torch.Generator().manual_seed(seed)
        prompts, responses = sample.rewards.shape
        drawn_prompts = torch.randint(prompts, (batches, shape.groups, 1), generator=generator)
        # A group takes no response twice, or the sample's own noise would be counted as variance between prompts.
        uniform = torch.ones(shape.groups, responses)
        members = torch.stack([uniform.multinomial(shape.group_size, generator=generator) for _ in range(batches)])
        indices = drawn_prompts * responses + members  # (batches, groups, G)

        self._shape = shape
        self._indices = indices.flatten(1)
        self._lengths = sample.lengths.flatten()[self._indices]
        self._advantages = compute_advantages(sample.rewards.flatten()[indices], shape.scale_rewards).flatten(1)
        self._scores = sample.scores.flatten(0, 1)
        self._noise = self._scores.square().sum(1)
        # All inner products of the scores, as two factors where that is cheaper to multiply by.
        count, dimensions = self._scores.shape
        factors = [self._scores, self._scores.T]
        self._gram_factors = factors if 2 * dimensions < count else [self._scores @ self._scores.T]
        blocks = jackknife.block_numbers(responses).repeat(prompts)
        self._is_in_block = torch.nn.functional.one_hot(blocks).T.float()  # (BLOCKS, all responses)

    def moments(self, mode: str, alpha: float | None) -> _Moments:
        weights = self._weights(mode, alpha)
        coefficients = self._by_response(weights * self._advantages)
        mean_coefficients = coefficients.mean(0)
        centred = coefficients - mean_coefficients
        projections = torch.linalg.multi_dot([centred, *self._gram_factors])
        variance_shares = (centred * projections).mean(0)
        noise_shares = self._by_response(weights.square()).mean(0) * self._noise
        return _Moments(
            block_means=BLOCKS * ((self._is_in_block * mean_coefficients) @ self._scores).double(),
            variance=self._totals(variance_shares),
            noise=self._totals(noise_shares),
            total_weight=self._totals(self._by_response(weights).mean(0)),
            predicted_factor=float((weights.square() * self._lengths).sum(1).mean()),
        )

    def _weights(self, mode: str, alpha: float | None) -> torch.Tensor:
        """Of shape (batches, N). All batches go through one call, each as a group or as several."""
        shape = self._shape
        batches, batch_size = self._lengths.shape
        within_groups = shape.scope == "group" or mode in GROUP_AGGREGATIONS
        averaged_over_batches = aggregation_weights(
            self._lengths.flatten(),
            mode,
            alpha or 0,
            shape.max_length,
            min_length=shape.min_length,
            group_size=shape.group_size if within_groups else batch_size,
            advantages=self._advantages.flatten(),
        )
        return averaged_over_batches.view(batches, batch_size) * batches

    def _by_response(self, values: torch.Tensor) -> torch.Tensor:
        """From a value for each place in a batch to one for each sampled response: (batches, all responses)."""
        return torch.zeros(len(values), len(self._scores)).scatter_add_(1, self._indices, values)

    def _totals(self, shares: torch.Tensor) -> torch.Tensor:
        """The sum of the responses' shares with all blocks, then without each."""
        block_shares = (self._is_in_block @ shares).double()
        total = block_shares.sum()
        without_each = (total - block_shares) * BLOCKS / (BLOCKS - 1)
        return torch.cat([total[None], without_each])


def _saving(variance_ratio: torch.Tensor, weight_ratio: torch.Tensor) -> jackknife.Interval | None:
    """The share of the plain gradient's variance that is saved at equal total weight. None if there is no variance."""
    log_ratio = jackknife.interval((variance_ratio / weight_ratio.square()).log())
    if log_ratio is None:
        return None
    value, low, high = (1 - math.exp(log_ratio[end]) for end in ("value", "high", "low"))
    return {"value": value, "low": low, "high": high}


def _compare_with_plain(
    method: _Moments, plain: _Moments, signal: torch.Tensor
) -> tuple[dict[str, float], torch.Tensor]:
    """The table's columns on the mean gradient, and the estimates of the error in direction."""
    squared_norm = _inner_product(method.block_means, method.block_means)
    scale = _inner_product(method.block_means, plain.block_means) / signal
    along = scale.square() * signal  # the squared length along the plain gradient
    across = squared_norm - along
    direction_error = (method.variance + across) / along
    columns = {
        "cv": math.sqrt(method.variance[0] / max(squared_norm[0], along[0])),
        "scale": float(scale[0]),
        "scale_margin": jackknife.margin(scale),
        "angle": _degrees(float(across[0]), float(along[0]), float(scale[0])),
        "angle_noise": _degrees(jackknife.margin(across), float(along[0])),
        "direction_error": float(direction_error[0]),
    }
    return columns, direction_error


def _inner_product(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """⟨E a, E b⟩ with all blocks, then without each. Only different blocks are paired, so their noise cancels."""
    pairs = (a @ b.T).fill_diagonal_(0)
    with_all = pairs.sum() / (BLOCKS * (BLOCKS - 1))
    without_each = (pairs.sum() - pairs.sum(0) - pairs.sum(1)) / ((BLOCKS - 1) * (BLOCKS - 2))
    return torch.cat([with_all[None], without_each])


def _degrees(squared_across: float, squared_along: float, direction: float = 1.0) -> float:
    across = math.sqrt(max(squared_across, 0))
    along = math.copysign(math.sqrt(squared_along), direction)
    return math.degrees(math.atan2(across, along))


def _not_worse_than_best(errors: Mapping[float, torch.Tensor]) -> list[float]:
    """The values of α whose error is within noise of the least, best first."""
    ranked = sorted(errors, key=lambda alpha: float(errors[alpha][0]))
    close = []
    for alpha in ranked:
        gap = errors[alpha] - errors[ranked[0]]
        rounding = 1e-5 * abs(errors[alpha][0])
        if gap[0] <= jackknife.margin(gap) + rounding:
            close.append(alpha)
    return close
