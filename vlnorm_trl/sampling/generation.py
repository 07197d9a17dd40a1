"""Route TRL's call of `generate` through the faster decoding loop."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from ..config import VLNormGRPOConfig
from .decoding import NotCovered, decode


def in_parts(turn: Callable[[list[list[int]]], Any], prompt_ids: list[list[int]], size: int | None) -> Any:
    """TRL's turn of generation, on at most `size` rows at once."""
    if size is None:
        return turn(prompt_ids)
    parts = [turn(prompt_ids[start : start + size]) for start in range(0, len(prompt_ids), size)]
    return [ids for part in parts for ids in part[0]], *parts[0][1:]


def rows_at_once(args: VLNormGRPOConfig, is_training: bool) -> int | None:
    in_sized_rounds = args.dynamic_sampling and is_training and not args.dynamic_sampling_oversample
    if args.max_rows_per_generate is None and in_sized_rounds:
        return 2 * args.generation_batch_size // args.world_size  # a low keep rate must not run out of memory
    return args.max_rows_per_generate


def fast_generate(args: VLNormGRPOConfig, stays_sharded: bool, warn: Callable[[str], None]) -> Callable[..., Any]:
    """A wrapper for the model's `generate`, which takes our loop where that covers the model and the options."""
    switches = {name: getattr(args, name) for name in ("retire_finished_rows", "share_prefill")}

    def wrapper(generate: Callable[..., Any], *inputs: Any, **options: Any) -> torch.Tensor:
        if any(switches.values()):
            try:
                if stays_sharded:
                    raise NotCovered("weights that stay sharded during generation")
                if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(generate).parameters.values()):
                    raise NotCovered("the model's own `generate`")
                return generate(*inputs, **options, custom_generate=partial(decode, **switches))
            except NotCovered as reason:
                warn(f"Generating with TRL's own loop: the fast one does not cover {reason}.")
        return generate(*inputs, **options)

    return wrapper
