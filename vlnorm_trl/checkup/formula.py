"""The paper's loss, one unpadded response at a time. It shares no code with the trainer's."""

from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

import torch

from ..config import VLNormGRPOConfig


def weight(place: int, lengths: Sequence[int], advantages: Sequence[float], args: VLNormGRPOConfig) -> float:
    """x_i of the response at `place`, among the responses that it is normalised with."""
    length, count = lengths[place], len(lengths)
    constant = args.vl_max_length or args.max_completion_length
    if args.aggregation == "vl_norm":
        inverses = [max(other, args.vl_min_length) ** -args.vl_alpha for other in lengths if other]
        return max(length, args.vl_min_length) ** -args.vl_alpha / fmean(inverses) / (count * constant)
    if args.aggregation in ("dapo", "prompt_mean"):
        return 1 / sum(lengths)
    if args.aggregation == "balanced":
        pairs = zip(lengths, advantages, strict=True)
        same_side = [other for other, advantage in pairs if other and _sign(advantage) == _sign(advantages[place])]
        return len(same_side) / count / sum(same_side)
    return 1 / (count * (length if args.aggregation == "grpo" else constant))


def _sign(value: float) -> int:
    return (value > 0) - (value < 0)


def log_probs(
    model: Callable[..., Any], prompt: Sequence[int], completion: Sequence[int], args: VLNormGRPOConfig
) -> torch.Tensor:
    ids = torch.tensor([[*prompt, *completion]], device=args.device)
    logits = model(input_ids=ids, use_cache=False).logits[0, -len(completion) - 1 : -1].float() / args.temperature
    return -torch.nn.functional.cross_entropy(logits, ids[0, -len(completion) :], reduction="none")


def on_policy_slope(args: VLNormGRPOConfig) -> float:
    """At a ratio of 1, each objective has the gradient `-slope · advantage · ∇ log π`."""
    return min(1.0, args.epsilon_high or args.epsilon) if args.loss_type == "cispo" else 1.0
