"""The calls that are made of vLLM: one turn, many batches as one call, and one more segment of each response.

Each goes through TRL's `_generate_single_turn`, so TRL still syncs the weights and builds the sampling settings.
"""

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import chain, islice
from typing import Any

import torch
from accelerate.utils import gather_object

from ... import stages
from ...config import VLNormGRPOConfig
from ...ranks import Ranks
from ...trl_internals import vllm_patches
from ..responses import Ids, Response, Turn, from_columns
from .engine import Engine

_SAMPLING_SETTINGS = (
    "temperature",
    "top_p",
    "top_k",
    "min_p",
    "repetition_penalty",
    "max_completion_length",
    "generation_kwargs",
    "structured_outputs_regex",
)


class VLLMSampler:
    """It holds no state. All ranks must call its sampling methods together."""

    def __init__(self, engine: Engine, args: VLNormGRPOConfig, ranks: Ranks) -> None:
        self._engine = engine
        self._generation = engine.generation
        self._args = args
        self._ranks = ranks

    def settings(self) -> list[Any]:
        """A copy of the sampling settings in force, which an override may change from call to call."""
        return copy.deepcopy([getattr(self._generation, name) for name in _SAMPLING_SETTINGS])

    def sample(self, turn: Turn, prompts: list[Ids], with_logps: bool) -> list[Response]:
        """One response to each prompt."""
        self._warn_of_a_short_context(prompts)
        return self._call(turn, prompts, with_logps)

    def sample_in_one_call(self, turn: Turn, batches: list[list[Ids]], with_logps: bool) -> list[list[Response]]:
        """The responses that one call for each batch would give. The engine sleeps afterwards."""

        def with_seeds_of_each_batch(generate: Any, prompts: list[Any], sampling_params: Any, **kwargs: Any) -> Any:
            sizes = [len(batch) for batch in batches]
            if sum(sizes) != len(prompts):  # a tensor-parallel engine has the prompts of several ranks
                sizes = [len(prompts)]
            return generate(prompts, sampling_params=self._engine.seeded_requests(sampling_params, sizes), **kwargs)

        seeding = vllm_patches.next_engine_call if self._engine.is_colocated else lambda *_: nullcontext()
        # vLLM may draw from torch's generator, which also shuffles the training batches.
        with seeding(self._generation, with_seeds_of_each_batch), torch.random.fork_rng(devices=[]):
            responses = iter(self.sample(turn, list(chain(*batches)), with_logps))
        self._engine.sleep_if_awake()
        return [list(islice(responses, len(batch))) for batch in batches]

    def sample_segments(self, turn: Turn, unfinished: Sequence[tuple[Ids, Ids]]) -> list[tuple[Response, bool]]:
        """Extend responses by at most `segment_tokens`.

        `unfinished` holds a prompt and its response so far for each, and is the same on all ranks. The result is too:
        each one's new segment, and whether that ends the response.
        """
        ranks, rank = self._ranks.count, self._ranks.index
        # They are dealt out in turn, so each engine gets both old and new responses.
        shares = [range(number, len(unfinished), ranks) for number in range(ranks)]
        # The ranks of a tensor-parallel engine each run the requests of them all.
        first_rank = rank - rank % self._args.vllm_tensor_parallel_size
        in_this_engine = list(chain(*shares[first_rank : first_rank + self._args.vllm_tensor_parallel_size]))
        ends: dict[int, bool] = {}

        def continuing(generate: Callable[..., Any], prompts: list[Any], sampling_params: Any, **kwargs: Any) -> Any:
            requests = self._engine.seeded_requests(sampling_params, [len(prompts)])
            rooms = [
                self._limit_to_a_segment(request, *unfinished[number])
                for number, request in zip(in_this_engine, requests, strict=True)
            ]
            outputs = generate(prompts, sampling_params=requests, **kwargs)
            for number, output, room in zip(in_this_engine, outputs, rooms, strict=True):
                segment = output.outputs[0]
                ends[number] = segment.finish_reason != "length" or len(segment.token_ids) >= room
            return outputs

        self._warn_of_a_short_context([prompt for prompt, _ in unfinished])
        local_prompts = [unfinished[number][0] + unfinished[number][1] for number in shares[rank]]
        with vllm_patches.next_engine_call(self._generation, continuing):
            segments = self._call(turn, local_prompts, with_logps=True)
        local = [(number, (segment, ends[number])) for number, segment in zip(shares[rank], segments, strict=True)]
        by_number = dict(gather_object(local))
        return [by_number[number] for number in range(len(unfinished))]

    def _limit_to_a_segment(self, request: Any, prompt: Ids, response: Ids) -> int:
        """Edit the limits of `request`, which are for a complete response. Returns the room that is left in all."""
        context = self._generation.llm.llm_engine.model_config.max_model_len
        room = min(request.max_tokens - len(response), context - len(prompt) - len(response))
        request.max_tokens = min(room, self._args.segment_tokens or context)
        request.min_tokens = min(max(0, request.min_tokens - len(response)), request.max_tokens)
        return room

    def _call(self, turn: Turn, prompts: list[Ids], with_logps: bool) -> list[Response]:
        generation = self._generation
        user_asked_for_logps = generation.logprobs != 0 or "logprobs" in generation.generation_kwargs
        with_logps = with_logps or user_asked_for_logps or generation.return_sampling_mask
        with (
            stages.sampler_call(len(prompts)),
            vllm_patches.asking_for_less(generation, with_logps, self._group_size_on_all_ranks),
        ):
            ids, logprobs, candidates = turn(prompts)
        return from_columns(([list(row) for row in ids], logprobs if with_logps else None, candidates))

    def _group_size_on_all_ranks(self, prompts: list[Ids], num_generations: int) -> int:
        """TRL sends a server every `num_generations`-th prompt, which is right only if the others repeat it."""
        if self._engine.is_colocated or num_generations == 1:
            return num_generations
        hashes = gather_object([hash(tuple(prompt)) for prompt in prompts])
        repeated = [first for first in hashes[::num_generations] for _ in range(num_generations)]
        return num_generations if hashes == repeated else 1

    def _warn_of_a_short_context(self, prompts: list[Ids]) -> None:
        limit = self._args.vllm_max_model_length
        max_tokens = self._generation.generation_kwargs.get("max_tokens", self._generation.max_completion_length)
        longest = max(map(len, prompts), default=0)
        if self._engine.is_colocated and limit and max_tokens and longest + max_tokens > limit:
            self._ranks.warn_once(
                f"`vllm_max_model_length` ({limit}) truncates responses to long prompts before "
                f"`max_completion_length` ({max_tokens}). Raise it to the longest prompt plus that."
            )
