"""Around TRL's vLLM: sleep, seeds, weight syncs, segments, and responses that were sampled ahead."""

import copy
import hashlib
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

from accelerate.utils import gather_object
from accelerate.utils.memory import clear_device_cache
from torch.distributed.fsdp import FSDPModule
from transformers import set_seed

from ..config import VLNormGRPOConfig
from ..errors import InputError
from ..ranks import Ranks
from ..trl_internals import swaps
from ..trl_internals.versions import TURN_FIELDS, sync_without_drift
from . import pool

Ids = list[int]
Turn = Callable[[list[Ids]], tuple[Any, ...]]  # TRL's: prompts to responses, log-probabilities and perhaps candidates
_SAMPLING = (
    "temperature", "top_p", "top_k", "min_p", "repetition_penalty", "max_completion_length", "generation_kwargs",
    "structured_outputs_regex",
)  # fmt: skip


class Engine:
    """`generation` is TRL's `VLLMGeneration`. `moment` gives the optimizer step, and whether the model is training."""

    def __init__(
        self, generation: Any, args: VLNormGRPOConfig, ranks: Ranks, moment: Callable[[], tuple[int, bool]]
    ) -> None:
        self._generation, self._args, self._ranks, self._moment = generation, args, ranks, moment
        self.calls: Counter[tuple[int, bool]] = Counter()
        self._is_held_awake = False
        self._planned: list[list[Ids]] = []  # an evaluation's calls, to be made as one
        self._plans_hold = True
        self._ready: dict[tuple[int, ...], deque[Any]] = {}  # responses by their prompt
        self._ready_under: list[Any] = []
        self._must_be_ready = False
        self._lengths_so_far: list[int] | None = None  # of the responses that a call continues
        self._ends: list[bool] = []
        swaps.patch_method(generation, "sync_weights", self._sync_weights)
        if args.vllm_mode == "colocate":
            swaps.patch_method(generation.llm, "generate", self._generate)
            set_seed(args.seed + ranks.index)  # starting vLLM has seeded every generator by rank alone

    # Sleep

    @contextmanager
    def awake(self) -> Iterator[None]:
        """The first call in the block wakes the engine and gives it the weights. It sleeps again only at the end."""
        if self._is_held_awake or not (self._args.vllm_mode == "colocate" and self._generation.enable_sleep_mode):
            yield
            return
        self._is_held_awake = True
        try:
            yield
        finally:
            self._is_held_awake = False
        self._sleep_if_woken()

    def _sleep_if_woken(self) -> None:
        generation = self._generation
        if self._args.vllm_enable_sleep_mode and not generation.enable_sleep_mode:
            generation.llm.sleep(level=2)
            generation.enable_sleep_mode = generation._llm_weights_sleeping = True

    def _sync_weights(self, sync_weights: Callable[[], None]) -> None:
        # A forward pass without a backward one leaves some of FSDP2's weights unsharded, which TRL does not expect.
        for module in self._generation.model.modules():
            if isinstance(module, FSDPModule):
                module.reshard()
        sync_without_drift(sync_weights, self._generation.model)

    # Responses that were sampled ahead reach TRL as if it had just sampled them

    @contextmanager
    def in_one_call(self, calls: list[list[Ids]]) -> Iterator[None]:
        """For an evaluation that will ask for these prompts, call by call. Its first call samples them all."""
        self._planned = calls if self._plans_hold else []
        try:
            with self.awake():
                yield
        finally:
            self._planned, self._ready = [], {}

    @contextmanager
    def serving(self, responses: Iterable[tuple[Ids, pool.Response]]) -> Iterator[None]:
        """The block must ask for one response to each of these prompts, and gets these."""
        self._keep((prompt, (own["ids"], own["logprobs"], own["candidates"])) for prompt, own in responses)
        self._must_be_ready = True
        try:
            yield
            if self._must_be_ready:
                raise _not_as_sampled()
        finally:
            self._must_be_ready, self._ready = False, {}

    def turn(self, trls_turn: Turn, prompts: list[Ids]) -> tuple[Any, ...]:
        """Every process must call it while responses are planned or ready."""
        if self._planned:
            planned = list(chain(*self._planned))
            self._keep(zip(planned, _by_row(trls_turn(planned)), strict=True))
            self._planned = []
            self._sleep_if_woken()
        if not self._ready:
            return trls_turn(prompts)
        wanted = Counter(map(tuple, prompts))
        has_all = all(len(self._ready.get(prompt, ())) >= count for prompt, count in wanted.items())
        if not all(gather_object([has_all and self._ready_under == self._settings()])):
            if self._must_be_ready:
                raise _not_as_sampled()
            self._plans_hold, self._ready = False, {}  # an override changes the prompts or the sampling
            return trls_turn(prompts)
        ids, logprobs, candidates = zip(*(self._ready[tuple(prompt)].popleft() for prompt in prompts), strict=True)
        if self._must_be_ready:
            self._must_be_ready, self._ready = False, {}
        columns = [list(own) for own in ids], list(logprobs), None if candidates[0] is None else list(candidates)
        return columns[:TURN_FIELDS]

    def _keep(self, responses: Iterable[tuple[Ids, Any]]) -> None:
        self._ready, self._ready_under = defaultdict(deque), self._settings()
        for prompt, response in responses:
            self._ready[tuple(prompt)].append(response)

    def _settings(self) -> list[Any]:
        return copy.deepcopy([getattr(self._generation, name) for name in _SAMPLING])

    # Segments

    def extend(self, trls_turn: Turn, groups: Sequence[pool.Group]) -> None:
        """Add a segment to every unfinished response. They are dealt out in turn, so each engine gets old and new."""
        requests = [(g["prompt_ids"], own) for g in groups for own in g["responses"] if not own["is_finished"]]
        ranks, rank = self._ranks.count, self._ranks.index
        shares = [requests[number::ranks] for number in range(ranks)]
        # The ranks of a tensor-parallel engine each run the requests of them all.
        first = rank - rank % self._args.vllm_tensor_parallel_size
        together = chain(*shares[first : first + self._args.vllm_tensor_parallel_size])
        self._lengths_so_far = [len(response["ids"]) for _, response in together]
        try:
            sampled = _by_row(trls_turn([prompt + response["ids"] for prompt, response in shares[rank]]))
        finally:
            self._lengths_so_far = None
        ends = self._ends[sum(map(len, shares[first:rank])) :]
        own = [pool.Segment(list(row[0]), row[1], row[2], end) for row, end in zip(sampled, ends, strict=False)]
        for (_, response), segment in zip(chain(*shares), gather_object(own), strict=True):
            pool.append(response, segment, self._moment()[0], self._has_stopped)

    def _has_stopped(self, ids: Ids) -> bool:
        options = self._generation.generation_kwargs
        stops = options.get("stop")
        if not stops:
            return False
        text = self._generation.processing_class.decode(
            ids, skip_special_tokens=options.get("skip_special_tokens", True)
        )
        return any(stop in text for stop in ([stops] if isinstance(stops, str) else stops))

    def _continue(
        self, generate: Callable[[], Any], prompts: list[Any], requests: list[Any], lengths: list[int]
    ) -> Any:
        context = self._generation.llm.llm_engine.model_config.max_model_len
        rooms = []
        for prompt, params, length in zip(prompts, requests, lengths, strict=True):
            rooms.append(min(params.max_tokens - length, context - len(prompt["prompt_token_ids"])))
            params.max_tokens = min(rooms[-1], self._args.segment_tokens or context)
            params.min_tokens = min(max(0, params.min_tokens - length), params.max_tokens)
        outputs = generate()
        parts = [output.outputs[0] for output in outputs]
        self._ends = [
            part.finish_reason != "length" or len(part.token_ids) >= room
            for part, room in zip(parts, rooms, strict=True)
        ]
        return outputs

    # Each call of the colocated engine

    def _generate(self, generate: Callable[..., Any], prompts: Any, sampling_params: Any = None, **kwargs: Any) -> Any:
        """Give each request a seed of its own, unless the caller has."""
        if self._is_held_awake:
            self._generation.enable_sleep_mode = False  # or TRL would send it to sleep after this call
        if not isinstance(prompts, list) or getattr(sampling_params, "seed", 0) is not None:
            return generate(prompts, sampling_params=sampling_params, **kwargs)
        # Calls that are made as one keep the seeds that they would have had.
        sizes = [len(call) for call in self._planned]
        sizes = sizes if sum(sizes) == len(prompts) else [len(prompts)]
        requests = [sampling_params.clone() for _ in prompts]
        for params, seed in zip(requests, chain(*map(self._seeds, sizes)), strict=True):
            params.seed = seed
        lengths = self._lengths_so_far
        fresh = prompts if lengths is None else [p for p, length in zip(prompts, lengths, strict=True) if not length]
        self._check_room(fresh, sampling_params.max_tokens)
        call = partial(generate, prompts, sampling_params=requests, **kwargs)
        return call() if lengths is None else self._continue(call, prompts, requests, lengths)

    def _seeds(self, count: int) -> list[int]:
        """They follow from the place in the run, so a resumed run draws what it would have drawn. The ranks of one
        tensor-parallel engine must draw alike, and all others apart."""
        moment = self._moment()
        self.calls[moment] += 1
        engine = self._ranks.index // self._args.vllm_tensor_parallel_size
        places = (repr((self._args.seed, engine, *moment, self.calls[moment], row)) for row in range(count))
        return [int.from_bytes(hashlib.blake2b(place.encode(), digest_size=7).digest()) for place in places]

    def _check_room(self, prompts: Sequence[Any], max_tokens: int | None) -> None:
        limit = self._args.vllm_max_model_length
        longest = max((len(p.get("prompt_token_ids", ())) for p in prompts if isinstance(p, dict)), default=0)
        if limit and max_tokens and longest + max_tokens > limit:
            self._ranks.warn_once(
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


def _by_row(turn: tuple[Any, ...]) -> list[tuple[Any, Any, Any]]:
    ids, logprobs = turn[:2]
    candidates = turn[2] if len(turn) > 2 and turn[2] is not None else [None] * len(ids)
    return list(zip(ids, logprobs, candidates, strict=True))


def _not_as_sampled() -> InputError:
    return InputError(
        "`segment_tokens` samples for the data set's prompts with the trainer's settings, but an override has changed "
        "them or samples in its own way. Make that change in the data or the config, or leave `segment_tokens` out."
    )
