"""Route TRL's call of `generate` through the faster decoding loop."""

from functools import partial
from typing import Any

import torch

from ..decoding import NotCovered, decode
from .base import TrainerHooks, overriding


class GenerationHooks(TrainerHooks):
    def _generate_single_turn(self, prompt_ids: list[list[int]], *args: Any, **kwargs: Any) -> Any:
        generate = super()._generate_single_turn
        if self.use_vllm or self.use_transformers_continuous_batching:
            return generate(prompt_ids, *args, **kwargs)
        # Images belong to the whole batch, and a tool's turn has another number of rows on each process.
        size = len(prompt_ids) if self._is_vlm or self.tools else self.args.max_rows_per_generate or len(prompt_ids)
        completions = []
        with overriding(self.model, generate=partial(self._generate_fast, self.model.generate)):
            for start in range(0, len(prompt_ids), size):
                completions += generate(prompt_ids[start : start + size], *args, **kwargs)[0]
        return completions, None, None

    def _generate_fast(self, stock_generate: Any, **inputs: Any) -> torch.Tensor:
        switches = {name: getattr(self.args, name) for name in ("retire_finished_rows", "share_prefill")}
        if any(switches.values()):
            try:
                if self._dist.is_fsdp or (self._dist.is_zero3 and not self.args.ds3_gather_for_generation):
                    raise NotCovered("weights that stay sharded during generation")
                return stock_generate(**inputs, custom_generate=partial(decode, **switches))
            except NotCovered as reason:
                self._warn_once(f"Generating with TRL's own loop: the fast one does not cover {reason}.")
        return stock_generate(**inputs)
