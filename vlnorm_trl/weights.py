"""An aggregation is a weight x_i per response: `loss = Σ_i x_i · Σ_t loss_it`. Plain torch."""

from collections.abc import Sequence

import torch

from .errors import InputError, check_choice, check_range

AGGREGATIONS = ("vl_norm", "grpo", "dapo", "dr_grpo", "prompt_mean", "balanced")
# These are defined within a prompt's group, and have no form over the whole batch.
GROUP_AGGREGATIONS = ("prompt_mean", "balanced")


def aggregation_weights(
    lengths: torch.Tensor | Sequence[float],
    mode: str = "vl_norm",
    alpha: float = 1.0,
    max_length: int | None = 3072,
    *,
    min_length: int = 1,
    group_size: int | None = None,
    advantages: torch.Tensor | Sequence[float] | Sequence[Sequence[float]] | None = None,
) -> torch.Tensor:
    """Compute the weight x_i of each response in `loss = Σ_i x_i · Σ_t loss_it`.

    There are N responses, and response i has L_i tokens that carry loss. M is `max_length`, and G is `group_size`.

    | `mode`        | x_i                                                     |
    |---------------|---------------------------------------------------------|
    | `vl_norm`     | L_i^-α / mean_j(L_j^-α) / (N·M)                         |
    | `grpo`        | 1 / (N·L_i)                                             |
    | `dapo`        | 1 / Σ_j L_j                                             |
    | `dr_grpo`     | 1 / (N·M)                                               |
    | `prompt_mean` | 1 / Σ_j L_j over the response's group                   |
    | `balanced`    | (n / G) / Σ_j L_j over the n responses on the same side |

    With `group_size`, the formula holds within each group, and the result is divided by the number of groups.

    `prompt_mean` is ScaleRL's choice: a token mean within each group. `balanced` is from arXiv 2605.04077. It splits
    each group into sides by the sign of the advantage, and takes a token mean on each side.

    - A masked response has length 0 and gets weight 0. It counts in N and in G, as in TRL. It stays out of `mean_j`
      and out of n.
    - Under `balanced`, responses whose advantage is exactly 0 form a third side. So they keep their KL term, and
      their lengths do not change the weights of the other two sides.
    - Under `balanced`, a response with per-token advantages takes the side of their sum.

    Args:
        lengths (`torch.Tensor` or `list[float]` of shape `(N,)`):
            The number of tokens that carry loss in each response. Pass the whole batch, not a micro-batch.
        mode (`str`, *optional*, defaults to `"vl_norm"`):
            The aggregation, from the table above.
        alpha (`float`, *optional*, defaults to `1.0`):
            The exponent α of `vl_norm`, from 0 to 1. At 0, `vl_norm` equals `dr_grpo`.
        max_length (`int`, *optional*, defaults to `3072`):
            The constant M of `vl_norm` and `dr_grpo`. It is usually `max_completion_length`.
        min_length (`int`, *optional*, defaults to `1`):
            Under `vl_norm`, a shorter response is weighted as if it had this length.
        group_size (`int`, *optional*):
            The number of consecutive responses that share a prompt. `prompt_mean` and `balanced` need it. Without
            it, the other modes normalise over all N responses.
        advantages (`torch.Tensor` or `list[float]` of shape `(N,)` or `(N, T)`, *optional*):
            The advantage of each response, or of each token. Per-token advantages must be 0 on padding and on other
            tokens that carry no loss. `balanced` needs this argument, and the other modes do not read it.

    Returns:
        `torch.Tensor` of shape `(N,)`: The weights, on the device of `lengths`. They are float64 if `lengths` is
        float64, and float32 otherwise.

    Raises:
        `ValueError`: If an argument is out of range or has the wrong shape, or if the mode needs one that is missing.

    Example:

    ```python
    >>> from vlnorm_trl import aggregation_weights

    >>> # A response that is four times as long gets a quarter of the weight.
    >>> aggregation_weights([10, 40], mode="vl_norm", max_length=100)
    tensor([0.0080, 0.0020])

    >>> # One group of four, in which only the first response was solved.
    >>> aggregation_weights([10, 20, 40, 90], mode="balanced", group_size=4, advantages=[1.5, -0.5, -0.5, -0.5])
    tensor([0.0250, 0.0050, 0.0050, 0.0050])

    ```
    """
    _check_settings(mode, alpha, max_length, min_length, group_size)
    lengths = torch.as_tensor(lengths)
    if lengths.ndim != 1 or not len(lengths) or not (lengths.isfinite() & (lengths >= 0)).all():
        raise InputError("`lengths` must be a flat, non-empty list of finite numbers, none below 0.")
    size = group_size or len(lengths)
    if len(lengths) % size:
        raise InputError(f"{len(lengths)} responses do not divide into groups of {size}.")

    dtype = torch.promote_types(lengths.dtype, torch.float32)
    groups = lengths.to(dtype).reshape(-1, size)
    unmasked = groups > 0
    if mode == "grpo":
        weights = 1 / (size * groups)
    elif mode in ("dapo", "prompt_mean"):
        weights = 1 / groups.sum(1, keepdim=True).expand_as(groups)
    elif mode == "balanced":
        signs = _advantage_signs(advantages, lengths).reshape_as(groups)
        weights = _balanced_weights(groups, signs)
    elif max_length is None:
        raise InputError(f"`{mode}` needs `max_length`, the constant that it divides by.")
    elif mode == "dr_grpo":
        weights = torch.full_like(groups, 1 / (size * max_length))
    else:
        inverse = groups.clamp(min=min_length) ** -alpha * unmasked
        mean_inverse = inverse.sum(1, keepdim=True) / unmasked.sum(1, keepdim=True)
        weights = inverse / mean_inverse / (size * max_length)
    return torch.where(unmasked, weights, 0).flatten() / len(groups)


def _check_settings(mode: str, alpha: float, max_length: int | None, min_length: int, group_size: int | None) -> None:
    check_choice("mode", mode, AGGREGATIONS)
    check_range("alpha", alpha, 0, 1)
    check_range("max_length", max_length, 1)
    check_range("min_length", min_length, 1)
    check_range("group_size", group_size, 1)
    if mode in GROUP_AGGREGATIONS and group_size is None:
        raise InputError(f"`{mode}` is defined within groups, so it needs `group_size`: the responses for each prompt.")


def _advantage_signs(advantages: object, lengths: torch.Tensor) -> torch.Tensor:
    """-1, 0 or 1 for each response."""
    if advantages is None:
        raise InputError("`balanced` splits each group by the sign of the advantage, so it needs `advantages`.")
    values = torch.as_tensor(advantages, device=lengths.device).detach()
    if values.ndim not in (1, 2) or len(values) != len(lengths):
        raise InputError(
            f"`advantages` has shape {tuple(values.shape)}, but there are {len(lengths)} responses. "
            "Give one advantage for each response, or a row of per-token advantages for each."
        )
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    totals = values.sum(1) if values.ndim == 2 else values
    if not (totals.isfinite() | (lengths == 0)).all():
        raise InputError("`advantages` must be finite for every response that is not masked.")
    return totals.sign()


def _balanced_weights(lengths: torch.Tensor, signs: torch.Tensor) -> torch.Tensor:
    """Both arguments and the result have shape (groups, G)."""
    group_size = lengths.shape[1]
    weights = torch.zeros_like(lengths)
    for sign in (-1, 0, 1):
        on_side = (signs == sign) & (lengths > 0)
        share_of_group = on_side.to(lengths.dtype).sum(1, keepdim=True) / group_size
        tokens_on_side = (lengths * on_side).sum(1, keepdim=True)
        weights = torch.where(on_side, share_of_group / tokens_on_side, weights)
    return weights


def weight_metrics(weights: torch.Tensor) -> dict[str, float]:
    """How evenly a batch's responses count. Both metrics are 0 for an all-masked batch."""
    shares = weights / weights.sum()
    effective_fraction = 1 / (len(shares) * shares.square().sum())
    # One stack, so that the device is waited for once.
    sample_size, max_share = torch.stack([effective_fraction, shares.max()]).nan_to_num(0.0).tolist()
    return {"weights/effective_sample_size": sample_size, "weights/max_share": max_share}
