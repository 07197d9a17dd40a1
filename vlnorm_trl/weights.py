"""An aggregation is a weight x_i per response: `loss = Σ_i x_i · Σ_t loss_it`. Plain torch."""

from collections.abc import Sequence

import torch

from .errors import InputError, check_choice, check_range

AGGREGATIONS = ("vl_norm", "grpo", "dapo", "dr_grpo")


def aggregation_weights(
    lengths: torch.Tensor | Sequence[float],
    mode: str = "vl_norm",
    alpha: float = 1.0,
    max_length: int = 3072,
    *,
    min_length: int = 1,
    group_size: int | None = None,
) -> torch.Tensor:
    """The weight x_i of each of N responses with the given lengths.

    | mode    | x_i                                 |
    |---------|-------------------------------------|
    | vl_norm | L_i^-α / mean_j(L_j^-α) / (N·M)     |
    | grpo    | 1 / (N·L_i)                         |
    | dapo    | 1 / Σ_j L_j                         |
    | dr_grpo | 1 / (N·M)                           |

    M is `max_length`, and `min_length` floors L in L^-α. A response of length 0 has weight 0, stays out of the mean
    and counts in N. With `group_size`, the formula holds within each run of that many responses, and the groups are
    averaged. The result is float64 for float64 lengths, else float32.
    """
    check_choice("mode", mode, AGGREGATIONS)
    check_range("alpha", alpha, 0, 1)
    check_range("max_length", max_length, 1)
    check_range("min_length", min_length, 1)
    check_range("group_size", group_size, 1)
    lengths = torch.as_tensor(lengths)
    if lengths.ndim != 1 or not len(lengths) or not (lengths.isfinite() & (lengths >= 0)).all():
        raise InputError("`lengths` must be a flat, non-empty list of finite numbers, none below 0.")
    size = group_size or len(lengths)
    if len(lengths) % size:
        raise InputError(f"{len(lengths)} responses do not divide into groups of {size}.")

    groups = lengths.to(torch.promote_types(lengths.dtype, torch.float32)).reshape(-1, size)
    live = groups > 0
    if mode == "vl_norm":
        inverse = groups.clamp(min=min_length) ** -alpha * live
        mean_inverse = inverse.sum(1, keepdim=True) / live.sum(1, keepdim=True)
        weights = inverse / mean_inverse / (size * max_length)
    elif mode == "grpo":
        weights = 1 / (size * groups)
    elif mode == "dapo":
        weights = 1 / groups.sum(1, keepdim=True).expand_as(groups)
    else:
        weights = torch.full_like(groups, 1 / (size * max_length))
    return torch.where(live, weights, 0).flatten() / len(groups)


def weight_metrics(weights: torch.Tensor) -> dict[str, float]:
    """How evenly a batch's responses count. Both figures are 0 for an all-masked batch."""
    shares = weights / weights.sum()
    figures = torch.stack([1 / (len(shares) * shares.square().sum()), shares.max()]).nan_to_num(0.0)
    return dict(zip(("weights/effective_sample_size", "weights/max_share"), figures.tolist(), strict=True))
