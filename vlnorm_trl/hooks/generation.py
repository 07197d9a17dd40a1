"""Route TRL's call of `generate` through the faster decoding loop."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch

from ..decoding import NotCovered, decode
from . import swaps

if TYPE_CHECKING:
    from ..trainer import VLNormGRPOTrainer


def generate_turn(trainer: "VLNormGRPOTrainer", trls_turn: Callable[[Any], Any], prompt_ids: list[list[int]]) -> Any:
    def turn(rows: list[list[int]]) -> Any:
        with swaps.generating_with(trainer.model, partial(_generate_fast, trainer)):
            return trls_turn(rows)

    args = trainer.args
    size = args.max_rows_per_generate
    if size is None and args.dynamic_sampling and trainer.model.training and not args.dynamic_sampling_oversample:
        size = 2 * args.generation_batch_size // args.world_size  # a low keep rate must not run out of memory
    # Images belong to the whole batch, and a tool's turn has another number of rows on each process.
    if size is None or trainer._is_vlm or trainer.tools:
        return turn(prompt_ids)
    parts = [turn(prompt_ids[start : start + size]) for start in range(0, len(prompt_ids), size)]
    return [ids for part in parts for ids in part[0]], *parts[0][1:]


def _generate_fast(
    trainer: "VLNormGRPOTrainer", generate: Callable[..., Any], *args: Any, **inputs: Any
) -> torch.Tensor:
    switches = {name: getattr(trainer.args, name) for name in ("retire_finished_rows", "share_prefill")}
    if any(switches.values()):
        try:
            if trainer._dist.is_fsdp or (trainer._dist.is_zero3 and not trainer.args.ds3_gather_for_generation):
                raise NotCovered("weights that stay sharded during generation")
            if not any(p.kind is p.VAR_KEYWORD for p in inspect.signature(generate).parameters.values()):
                raise NotCovered("the model's own `generate`")
            return generate(*args, **inputs, custom_generate=partial(decode, **switches))
        except NotCovered as reason:
            trainer._processes.warn_once(f"Generating with TRL's own loop: the fast one does not cover {reason}.")
    return generate(*args, **inputs)
