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
        size = self.args.max_rows_per_generate
        with overriding(self.model, generate=partial(self._generate_fast, self.model.generate)):
            # Images belong to the whole batch, and a tool's turn has another number of rows on each process.
            if size is None or self._is_vlm or self.tools:
                return generate(prompt_ids, *args, **kwargs)
            parts = (prompt_ids[start : start + size] for start in range(0, len(prompt_ids), size))
            return [ids for part in parts for ids in generate(part, *args, **kwargs)[0]], None, None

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
