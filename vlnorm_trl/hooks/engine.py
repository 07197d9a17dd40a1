"""Around TRL's colocated vLLM: seeds, weight syncs and shutting down."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from accelerate.utils.memory import clear_device_cache
from torch.distributed.fsdp import FSDPModule
from transformers import set_seed

from ..versions import sync_without_drift
from . import swaps

if TYPE_CHECKING:
    from ..trainer import VLNormGRPOTrainer


class Engine:
    def __init__(self, trainer: "VLNormGRPOTrainer") -> None:
        self._trainer = trainer
        self._calls: Counter[tuple[int, bool]] = Counter()
        swaps.wrap_for_good(trainer.vllm_generation, "sync_weights", self._sync_weights)
        if trainer.args.vllm_mode == "colocate":
            swaps.wrap_for_good(trainer.vllm_generation.llm, "generate", self._generate)
            # Starting vLLM has seeded every generator by rank alone.
            set_seed(trainer.args.seed + trainer.accelerator.process_index)

    @contextmanager
    def loading_weights(self) -> Iterator[None]:
        """Training can load a checkpoint at either end, while the step count, which is all that TRL looks at, stays."""
        self._trainer._last_loaded_step = -1
        self._calls.clear()
        yield
        self._trainer._last_loaded_step = -1

    def _sync_weights(self, sync_weights: Callable[[], None]) -> None:
        # A forward pass without a backward one leaves some of FSDP2's weights unsharded, which TRL does not expect.
        for module in self._trainer.model.modules():
            if isinstance(module, FSDPModule):
                module.reshard()
        sync_without_drift(sync_weights, self._trainer.model)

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
        trainer = self._trainer
        moment = (trainer.state.global_step, trainer.model.training)
        self._calls[moment] += 1
        engine = trainer.accelerator.process_index // trainer.args.vllm_tensor_parallel_size
        places = (repr((trainer.args.seed, engine, *moment, self._calls[moment], row)) for row in range(count))
        return [int.from_bytes(hashlib.blake2b(place.encode(), digest_size=7).digest()) for place in places]

    def _check_room(self, prompts: Sequence[Any], max_tokens: int | None) -> None:
        limit = self._trainer.args.vllm_max_model_length
        longest = max((len(p.get("prompt_token_ids", ())) for p in prompts if isinstance(p, dict)), default=0)
        if limit and max_tokens and longest + max_tokens > limit:
            self._trainer._processes.warn_once(
                f"`vllm_max_model_length` ({limit}) cuts responses to long prompts off before `max_completion_length` "
                f"({max_tokens}). Raise it to the longest prompt plus that."
            )

    def shut_down(self) -> None:
        """vLLM takes its process groups down at exit, and fails if the trainer's has gone before."""
        if self._trainer.args.vllm_mode == "colocate":
            from vllm.distributed.parallel_state import destroy_distributed_environment, destroy_model_parallel

            llm = self._trainer.vllm_generation.llm
            if self._trainer.args.vllm_enable_sleep_mode:  # asleep, its memory would be freed a second time
                clear_device_cache(garbage_collection=True)
                llm.wake_up()
            llm.llm_engine.engine_core.shutdown()
            destroy_model_parallel()
            destroy_distributed_environment()
