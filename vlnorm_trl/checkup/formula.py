"""The paper's loss, one unpadded response at a time. It shares no code with the trainer's."""

from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

import torch

from ..config import VLNormGRPOConfig


def weight(length: int, lengths: Sequence[int], args: VLNormGRPOConfig) -> float:
    """x_i of a response among `lengths`."""
    longest = args.vl_max_length or args.max_completion_length
    if args.aggregation == "vl_norm":
        own, *all_live = (max(n, args.vl_min_length) ** -args.vl_alpha for n in (length, *lengths) if n)
        return own / fmean(all_live) / (len(lengths) * longest)
    if args.aggregation == "dapo":
        return 1 / sum(lengths)
    return 1 / (len(lengths) * (length if args.aggregation == "grpo" else longest))


def log_probs(
    model: Callable[..., Any], prompt: Sequence[int], completion: Sequence[int], args: VLNormGRPOConfig
) -> torch.Tensor:
    ids = torch.tensor([[*prompt, *completion]], device=args.device)
    logits = model(input_ids=ids, use_cache=False).logits[0, -len(completion) - 1 : -1].float() / args.temperature
    return -torch.nn.functional.cross_entropy(logits, ids[0, -len(completion) :], reduction="none")


def on_policy_slope(args: VLNormGRPOConfig) -> float:
    """At a ratio of 1, each objective has the gradient `-slope · advantage · ∇ log π`."""
    return min(1.0, args.epsilon_high or args.epsilon) if args.loss_type == "cispo" else 1.0
