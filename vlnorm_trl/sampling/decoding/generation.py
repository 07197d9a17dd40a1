"""Sampling without vLLM: route TRL's call of `generate` through the faster decoding loop."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from transformers import StoppingCriteriaList

from ... import stages
from ...config import VLNormGRPOConfig
from ...prefixes.sharing import PrefixSharing
from ..stop_rules import StopRules
from .loop import NotCovered, decode


def rows_at_once(args: VLNormGRPOConfig, is_training: bool) -> int | None:
    """The most rows that one call of `generate` gets, or None for all."""
    in_sized_rounds = args.dynamic_sampling and is_training and not args.dynamic_sampling_oversample
    if args.max_rows_per_generate is None and in_sized_rounds:
        return 2 * args.generation_batch_size // args.world_size  # a low keep rate must not run out of memory
    return args.max_rows_per_generate


def fast_generate(
    args: VLNormGRPOConfig,
    stop_rules: StopRules,
    sharing: PrefixSharing,
    stays_sharded: bool,
    warn: Callable[[str], None],
) -> Callable[..., Any]:
    """A wrapper for the model's `generate`, which takes our loop where that covers the model and the options."""
    switches = {name: getattr(args, name) for name in ("retire_finished_rows", "share_prefill")}

    def wrapper(generate: Callable[..., Any], *inputs: Any, **options: Any) -> torch.Tensor:
        with stages.sampler_call(len(inputs[0] if inputs else options.get("input_ids", ()))):
            return fastest(generate, *inputs, **options)

    def fastest(generate: Callable[..., Any], *inputs: Any, **options: Any) -> torch.Tensor:
        if stop_rules.strings:
            prompt_width = options["input_ids"].shape[1]
            options["stopping_criteria"] = StoppingCriteriaList([stop_rules.stopping_criteria(prompt_width)])
        if any(switches.values()):
            try:
                if stays_sharded:
                    raise NotCovered("weights that stay sharded during generation")
                if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(generate).parameters.values()):
                    raise NotCovered("the model's own `generate`")
                return generate(*inputs, **options, custom_generate=partial(decode, **switches, sharing=sharing))
            except NotCovered as reason:
                warn(f"Generating with TRL's own loop: the fast one does not cover {reason}.")
        return generate(*inputs, **options)

    return wrapper
