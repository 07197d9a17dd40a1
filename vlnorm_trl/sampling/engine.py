"""Around TRL's colocated vLLM: seeds, weight syncs and shutting down."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from accelerate.utils.memory import clear_device_cache
from torch.distributed.fsdp import FSDPModule
from transformers import set_seed

from ..config import VLNormGRPOConfig
from ..processes import Processes
from ..trl_internals import swaps
from ..trl_internals.versions import sync_without_drift


class Engine:
    """`generation` is TRL's `VLLMGeneration`. `moment` gives the optimizer step, and whether the model is training."""

    def __init__(
        self, generation: Any, args: VLNormGRPOConfig, processes: Processes, moment: Callable[[], tuple[int, bool]]
    ) -> None:
        self._generation, self._args, self._processes, self._moment = generation, args, processes, moment
        self.calls: Counter[tuple[int, bool]] = Counter()
        swaps.wrap_for_good(generation, "sync_weights", self._sync_weights)
        if args.vllm_mode == "colocate":
            swaps.wrap_for_good(generation.llm, "generate", self._generate)
            set_seed(args.seed + processes.index)  # starting vLLM has seeded every generator by rank alone

    def _sync_weights(self, sync_weights: Callable[[], None]) -> None:
        # A forward pass without a backward one leaves some of FSDP2's weights unsharded, which TRL does not expect.
        for module in self._generation.model.modules():
            if isinstance(module, FSDPModule):
                module.reshard()
        sync_without_drift(sync_weights, self._generation.model)

    def _generate(self, generate: Callable[..., Any], prompts: Any, sampling_params: Any = None, **kwargs: Any) -> Any:
        """Give each request a seed of its own, unless the caller has."""
        if isinstance(prompts, list) and getattr(sampling_params, "seed", 0) is None:
            self._check_room(prompts, sampling_params.max_tokens)
            sampling_params = [sampling_params.clone() for _ in prompts]
            for params, seed in zip(sampling_params, self._seeds(len(prompts)), strict=True):
                params.seed = seed
        return generate(prompts, sampling_params=sampling_params, **kwargs)

    def _seeds(self, count: int) -> list[int]:
        """They follow from the place in the run, so a resumed run draws what it would have drawn. The ranks of one
        tensor-parallel engine must draw alike, and all others apart."""
        moment = self._moment()
        self.calls[moment] += 1
        engine = self._processes.index // self._args.vllm_tensor_parallel_size
        places = (repr((self._args.seed, engine, *moment, self.calls[moment], row)) for row in range(count))
        return [int.from_bytes(hashlib.blake2b(place.encode(), digest_size=7).digest()) for place in places]

    def _check_room(self, prompts: Sequence[Any], max_tokens: int | None) -> None:
        limit = self._args.vllm_max_model_length
        longest = max((len(p.get("prompt_token_ids", ())) for p in prompts if isinstance(p, dict)), default=0)
        if limit and max_tokens and longest + max_tokens > limit:
            self._processes.warn_once(
                f"`vllm_max_model_length` ({limit}) cuts responses to long prompts off before `max_completion_length` "
                f"({max_tokens}). Raise it to the longest prompt plus that."
            )

    def shut_down(self) -> None:
        """vLLM takes its process groups down at exit, and fails if the trainer's has gone before."""
        if self._args.vllm_mode == "colocate":
            from vllm.distributed.parallel_state import destroy_distributed_environment, destroy_model_parallel

            llm = self._generation.llm
            if self._args.vllm_enable_sleep_mode:  # asleep, its memory would be freed a second time
                clear_device_cache(garbage_collection=True)
                llm.wake_up()
            llm.llm_engine.engine_core.shutdown()
            destroy_model_parallel()
            destroy_distributed_environment()
