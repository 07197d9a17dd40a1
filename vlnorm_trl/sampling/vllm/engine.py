"""The life of TRL's vLLM engine: sleep, seeds, weight syncs and shutting down."""

import hashlib
import io
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from accelerate.utils.memory import clear_device_cache
from tqdm import tqdm
from transformers import set_seed

from ... import stages
from ...config import VLNormGRPOConfig
from ...ranks import Ranks, reshard
from ...trl_internals import vllm_patches


class _CountingBar(tqdm):
    """Takes the place of vLLM's progress bar, which it updates as each response finishes. It draws nothing."""

    def __init__(self, iterable: Any = None, **options: Any) -> None:
        # vLLM also wraps its lists of prompts in a bar.
        super().__init__(iterable, **options | {"file": io.StringIO(), "disable": iterable is not None})

    def display(self, *_: Any, **__: Any) -> None:
        pass

    def update(self, n: Any = 1) -> None:
        self.n += n
        stages.note_finished(self.n, self.total)


class Engine:
    """`generation` is TRL's `VLLMGeneration`. `moment` gives the optimizer step, and whether the model is training."""

    def __init__(
        self, generation: Any, args: VLNormGRPOConfig, ranks: Ranks, moment: Callable[[], tuple[int, bool]]
    ) -> None:
        self.generation = generation
        self.is_colocated = args.vllm_mode == "colocate"
        self._args = args
        self._ranks = ranks
        self._moment = moment
        self._calls: Counter[tuple[int, bool]] = Counter()  # for each moment
        self._is_held_awake = False
        self.sleep_if_awake: Callable[[], None] = generation.sleep  # TRL's own, which nothing holds back
        vllm_patches.wrap_sleep(generation, self._sleep_unless_held)
        vllm_patches.wrap_weight_syncs(generation, self._sync_weights)
        if self.is_colocated:
            vllm_patches.wrap_engine_calls(generation, self._generate)
            set_seed(args.seed + ranks.index)  # starting vLLM has seeded every generator by rank alone
        else:
            vllm_patches.split_server_requests(generation)

    # Sleep

    @contextmanager
    def awake(self) -> Iterator[None]:
        """The first call in the block wakes the engine and gives it the weights. It sleeps again only at the end."""
        if self._is_held_awake:
            yield
            return
        self._is_held_awake = True
        try:
            yield
        finally:
            self._is_held_awake = False
        self.sleep_if_awake()

    def _sleep_unless_held(self, sleep: Callable[[], None]) -> None:
        if not self._is_held_awake:
            sleep()

    # Seeds

    def seeded_requests(self, sampling_params: Any, call_sizes: Sequence[int]) -> list[Any]:
        """One copy of `sampling_params` for each prompt of these calls, with a seed unless the user has set one.

        Calls that are made as one thus keep the seeds that they would have had.
        """
        requests = [sampling_params.clone() for _ in range(sum(call_sizes))]
        if sampling_params.seed is None:
            seeds = [seed for size in call_sizes for seed in self._seeds_of_next_call(size)]
            for request, seed in zip(requests, seeds, strict=True):
                request.seed = seed
        return requests

    def restart_seeds(self) -> None:
        self._calls.clear()

    def _seeds_of_next_call(self, count: int) -> list[int]:
        """They follow from the place in the run, so a resumed run draws what it would have drawn.

        The ranks of one tensor-parallel engine must draw alike, and all others apart.
        """
        moment = self._moment()
        self._calls[moment] += 1
        engine_number = self._ranks.index // self._args.vllm_tensor_parallel_size
        places = (repr((self._args.seed, engine_number, *moment, self._calls[moment], row)) for row in range(count))
        return [int.from_bytes(hashlib.blake2b(place.encode(), digest_size=7).digest()) for place in places]

    def _generate(self, generate: Callable[..., Any], prompts: Any, sampling_params: Any = None, **kwargs: Any) -> Any:
        """Every call of the colocated engine comes through here, those of a `rollout_func` too."""
        lacks_seeds = isinstance(prompts, list) and getattr(sampling_params, "seed", 0) is None
        if lacks_seeds:
            sampling_params = self.seeded_requests(sampling_params, [len(prompts)])
        if kwargs.get("use_tqdm") is False:
            kwargs["use_tqdm"] = _CountingBar
        return generate(prompts, sampling_params=sampling_params, **kwargs)

    # Weights

    def _sync_weights(self, sync_weights: Callable[[], None]) -> None:
        reshard(self.generation.model)
        with vllm_patches.unpacked_vllm_weights() if self.is_colocated else nullcontext():
            sync_weights()

    def shut_down(self) -> None:
        """vLLM takes its process groups down at exit, and fails if the trainer's has gone before."""
        if not self.is_colocated:
            return
        from vllm.distributed.parallel_state import destroy_distributed_environment, destroy_model_parallel

        llm = self.generation.llm
        if self._args.vllm_enable_sleep_mode:  # asleep, its memory would be freed a second time
            clear_device_cache(garbage_collection=True)
            llm.wake_up()
        llm.llm_engine.engine_core.shutdown()
        destroy_model_parallel()
        destroy_distributed_environment()
