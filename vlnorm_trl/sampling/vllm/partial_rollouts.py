"""Partial rollouts: responses grow by one segment in each round, and unfinished ones wait for the next weights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...batches import Row
from ...config import VLNormGRPOConfig
from ...ranks import Ranks
from .. import pool
from ..pool import Group
from ..responses import Ids, Response, SampledAhead, Turn
from ..stop_rules import StopRules
from .vllm_sampler import VLLMSampler


@dataclass(frozen=True)
class PartialRollouts:
    """What the rounds of one batch need to sample in segments."""

    args: VLNormGRPOConfig
    ranks: Ranks
    sampler: VLLMSampler
    turn: Turn
    tokenize: Callable[[Row], Ids]
    stop_rules: StopRules
    step: int
    batches_left: int  # this one included

    def new_group(self, row_number: int, row: Row) -> Group:
        return pool.new_group(row_number, self.tokenize(row), self.args.num_generations)

    def can_continue(self, stored: Group, fresh: Group) -> bool:
        """Whether a checkpoint's group still fits its prompt, the group size and the length limit."""
        if stored["prompt_ids"] != fresh["prompt_ids"] or len(stored["responses"]) != len(fresh["responses"]):
            return False
        # An unfinished response needs room for one more token.
        needed = [len(response["ids"]) + (not response["is_finished"]) for response in stored["responses"]]
        return max(needed) <= self.args.max_completion_length

    def room_in_pool(self, groups_per_round: int, waiting: int) -> int:
        """How many groups may still join. A group is finished after so many rounds that the pool stays bounded."""
        rounds_held = math.ceil(self.args.max_completion_length / (self.args.segment_tokens or 1))
        if not self.args.dynamic_sampling:  # so that the pool is empty when the run ends
            rounds_held = min(rounds_held, self.batches_left)
        return rounds_held * groups_per_round - waiting

    def extend_on_all_ranks(self, groups: Sequence[Group]) -> None:
        """Add a segment to every unfinished response."""
        unfinished = [
            (group["prompt_ids"], response)
            for group in groups
            for response in group["responses"]
            if not response["is_finished"]
        ]
        segments = self.sampler.sample_segments(
            self.turn, [(prompt, response["ids"]) for prompt, response in unfinished]
        )
        for (_, response), (segment, ends) in zip(unfinished, segments, strict=True):
            pool.append(response, pool.Segment(*segment, ends), self.step, self.stop_rules.has_stop_string)

    def sampled_ahead(self, groups: Sequence[Group]) -> SampledAhead:
        """This rank's share of the finished responses of `groups`, for TRL to take in place of sampling."""
        rows = self.ranks.local_slice([(group, response) for group in groups for response in group["responses"]])
        prompts = [group["prompt_ids"] for group, _ in rows]
        responses = [Response(response["ids"], response["logprobs"], response["candidates"]) for _, response in rows]
        return SampledAhead(prompts, lambda: responses, self.sampler.settings(), is_required=True)

    def stale_tokens(self, groups: Sequence[Group]) -> list[int]:
        """For each of this rank's responses, how many of its tokens come from older weights."""
        responses = self.ranks.local_slice([response for group in groups for response in group["responses"]])
        return [pool.stale_tokens(response, self.step) for response in responses]

    def ages(self, groups: Sequence[Group]) -> dict[str, float]:
        args = self.args
        steps_per_batch = args.steps_per_generation * args.num_iterations / args.gradient_accumulation_steps
        return pool.ages(groups, self.step, steps_per_batch)
