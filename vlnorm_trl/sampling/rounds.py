"""Rounds of sampling until a batch is full, for dynamic sampling and for segments.

A round draws prompts into a pool. Without segments it samples their responses whole; with them, it extends every
unfinished response in the pool. The batch is the oldest whole groups, and under dynamic sampling those of them whose
task score varies. Every decision is made from what all processes know, so all of them run the same rounds.
"""

import copy
import math
from collections.abc import Callable, Sized
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object
from datasets import IterableDataset

from ..batches import Row, has_images, round_up
from ..config import VLNormGRPOConfig
from ..errors import InputError
from ..ranks import Ranks
from ..scores import choose_groups, informative_groups
from ..trl_internals.metrics import Lists, Metrics, merged, record, taken_metrics
from . import pool
from .engine import Engine, Turn
from .pool import Group
from .prompt_order import index_in_trls_order, prompt_index
from .rollouts import Rollout
from .round_sizes import REMEMBERED_BATCHES, round_size, steady_size


class Segments(NamedTuple):
    """What sampling in segments takes."""

    engine: Engine
    turn: Turn
    tokenize: Callable[[Row], list[int]]
    step: int
    batches_left: int  # this one included


class Filled(NamedTuple):
    groups: list[Group]
    rows: list[Row]  # this process's, as the data set has them
    rollouts: list[Rollout]  # of all processes, if they have been scored
    uninformative: int = 0


@dataclass
class Rounds:
    """Those of one batch. It leaves `drawn`, `keep_counts` and `waiting` as the next batch needs them."""

    args: VLNormGRPOConfig
    ranks: Ranks
    dataset: Any
    segments: Segments | None
    drawn: int  # the place in the prompt stream
    keep_counts: list[list[int]]  # informative and drawn groups of recent batches
    waiting: list[Group]  # the pool, oldest first
    _rounds: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._size = self.args.num_generations
        self._wanted = self.args.generation_batch_size // self._size
        # So many groups' rows divide among the processes.
        self._evenly = self.ranks.count // math.gcd(self.ranks.count, self._size)

    def adopt_stored_pool(self) -> None:
        """A checkpoint's responses go on only where they still fit. Otherwise their prompts start again."""
        for place, stored in enumerate(self.waiting):
            fresh = self._new_group(stored["row"] % len(self.dataset))
            # An unfinished response needs room for one more token.
            longest = max(
                (len(own["ids"]) + (0 if own["is_finished"] else 1) for own in stored["responses"]), default=0
            )
            fits = len(fresh["responses"]) == len(stored["responses"]) and fresh["prompt_ids"] == stored["prompt_ids"]
            self.waiting[place] = (
                stored if self.segments and fits and longest <= self.args.max_completion_length else fresh
            )

    def oldest_whole(self, metrics: Lists) -> Filled:
        """The batch without dynamic sampling."""
        while sum(map(pool.is_whole, self.waiting)) < self._wanted:
            self._run_round(self._wanted if self.segments else self._wanted - len(self.waiting))
        groups = self._take(self._wanted)
        self._record_segments(metrics, groups)
        return Filled(groups, self._own_rows(groups), [])

    def oldest_informative(
        self,
        metrics: Lists,
        score: Callable[[list[Row]], list[Rollout]],
        task_scores: Callable[[torch.Tensor], torch.Tensor],
    ) -> Filled:
        """The batch under dynamic sampling. `score` samples for rows and rewards the responses."""
        size, wanted, start = self._size, self._wanted, self.drawn
        seen: list[Group] = []
        own: dict[int, tuple[Row, Rollout]] = {}  # by place among the rows of those
        scores = torch.empty(0, size)
        logs: list[tuple[int, Metrics]] = []
        while groups := self._next_to_score(informative_groups(scores)):
            rows = self._own_rows(groups)
            with taken_metrics(metrics) as logged, self.serving(groups):
                rollouts = score(copy.deepcopy(rows))
            places = self.ranks.local_slice(range(scores.numel(), scores.numel() + len(groups) * size))
            own |= dict(zip(places, zip(rows, rollouts, strict=True), strict=True))
            seen += groups
            logs.append((len(groups), logged))
            rewards = torch.tensor(gather_object([rollout.rewards for rollout in rollouts]))
            scores = torch.cat([scores, task_scores(rewards).view(-1, size)])

        informative = informative_groups(scores)
        found = int(informative.sum())
        chosen = choose_groups(informative, wanted).tolist()
        needed = chosen[-1] + 1 if found >= wanted else len(seen)
        self._put_back(seen[needed:], from_stream=self.drawn - start)
        self.keep_counts = [*self.keep_counts, [found, len(seen)]][-REMEMBERED_BATCHES:]
        sampled = merged(logs)
        # TRL logs the rewards and vLLM's ratio again, for the kept batch.
        logged_again = ("reward", "frac_reward", "sampling/")
        record(metrics, {name: value for name, value in sampled.items() if not name.startswith(logged_again)})
        figures = {
            "rounds": self._rounds,
            "kept_share": found / len(seen),
            "sampled_per_needed": 1 if self.segments else len(seen) / needed,
            "filled_groups": max(0, wanted - found),
            "reward_before_filter": sampled.get("reward", math.nan),
            "score_before_filter": scores.nanmean().item(),
            "data_epochs": self.drawn / len(self.dataset),
        }
        record(metrics, {f"dynamic_sampling/{name}": value for name, value in figures.items()})
        groups = [seen[number] for number in chosen]
        self._record_segments(metrics, groups)
        kept = dict(gather_object([(place, pair) for place, pair in own.items() if place // size in chosen]))
        pairs = [kept[place] for place in sorted(kept)]
        # With what a `rollout_func` added to them.
        rows = [copy.deepcopy({**rollout.row, **row}) for row, rollout in self.ranks.local_slice(pairs)]
        return Filled(groups, rows, [rollout for _, rollout in pairs], max(0, wanted - found))

    def serving(self, groups: list[Group]) -> AbstractContextManager[None]:
        """In the block, sampling for these groups' rows gives the responses that they have got in segments."""
        if not self.segments:
            return nullcontext()
        responses = [(group["prompt_ids"], response) for group in groups for response in group["responses"]]
        return self.segments.engine.serving(self.ranks.local_slice(responses))

    def _next_to_score(self, informative: torch.Tensor) -> list[Group]:
        """Nothing once the batch is full or its allowance is spent."""
        args, wanted = self.args, self._wanted
        found, seen = int(informative.sum()), len(informative)
        fixed_size = args.dynamic_sampling_oversample and wanted * args.dynamic_sampling_oversample
        allowed = args.dynamic_sampling_max_rounds * (fixed_size or wanted) - seen
        if found >= wanted or allowed <= 0:
            return []
        if self.segments:
            while (whole := sum(map(pool.is_whole, self.waiting))) < self._evenly:
                self._run_round(fixed_size or steady_size(wanted, [*self.keep_counts, (found, seen)]))
            # No more are scored than could be needed, so the pool never holds a reward.
            return self._take(min(whole - whole % self._evenly, round_up(wanted - found, self._evenly)))
        if self._rounds >= args.dynamic_sampling_max_rounds:
            return []
        count = fixed_size or min(allowed, round_up(round_size(wanted, (found, seen), self.keep_counts), self._evenly))
        self._run_round(count - len(self.waiting))
        return self._take(count)

    def _run_round(self, joining: int) -> None:
        self._rounds += 1
        if self.segments:
            # No group is in the pool for more rounds than this before it is whole.
            rounds_held = math.ceil(self.args.max_completion_length / (self.args.segment_tokens or 1))
            if not self.args.dynamic_sampling:  # so that the pool is empty when the run ends
                rounds_held = min(rounds_held, self.segments.batches_left)
            joining = min(joining, rounds_held * joining - len(self.waiting))
        for _ in range(joining):
            self.waiting.append(self._new_group(self._row_at(self.drawn)))
            self.drawn += 1
        if self.segments:
            self.segments.engine.extend(self.segments.turn, self.waiting)

    def _take(self, count: int) -> list[Group]:
        places = [place for place, group in enumerate(self.waiting) if pool.is_whole(group)][:count]
        return [self.waiting.pop(place) for place in reversed(places)][::-1]

    def _put_back(self, groups: list[Group], from_stream: int) -> None:
        """Groups past the one that filled the batch go back by their place, never by their outcome."""
        unsampled_again = 0 if self.segments else min(len(groups), from_stream)
        self.waiting[:0] = groups[: len(groups) - unsampled_again]
        if not self.args.dynamic_sampling_oversample:  # with that, they are discarded
            self.drawn -= unsampled_again

    def _new_group(self, row: int) -> Group:
        if not self.segments:
            return pool.new_group(row)
        return pool.new_group(row, self.segments.tokenize(self.dataset[row]), self._size)

    def _row_at(self, position: int) -> int:
        seed = self.args.seed if self.args.shuffle_dataset else None
        if self.args.dynamic_sampling:
            return prompt_index(position, len(self.dataset), seed)
        return index_in_trls_order(position, len(self.dataset), seed, self._wanted)

    def _own_rows(self, groups: list[Group]) -> list[Row]:
        numbers = self.ranks.local_slice([number for number in range(len(groups)) for _ in range(self._size)])
        rows = {number: self.dataset[groups[number]["row"]] for number in dict.fromkeys(numbers)}
        return [copy.deepcopy(rows[number]) for number in numbers]

    def _record_segments(self, metrics: Lists, groups: list[Group]) -> None:
        if self.segments:
            args = self.args
            steps_a_batch = args.steps_per_generation * args.num_iterations / args.gradient_accumulation_steps
            figures = pool.ages(groups, self.segments.step, steps_a_batch)
            figures |= {"rounds": self._rounds, "pool_groups": len(self.waiting)}
            record(metrics, {f"segments/{name}": value for name, value in figures.items()})


def check_supported(args: VLNormGRPOConfig, dataset: Any, has_environments: bool) -> None:
    for key in ("dynamic_sampling", "segment_tokens"):
        if getattr(args, key) and isinstance(dataset, IterableDataset):
            raise InputError(f"`{key}` needs a data set with a length, so that it can resume its place in it.")
    if args.dynamic_sampling and has_environments:
        raise InputError("`dynamic_sampling` cannot be used with `environment_factory`: it would reset each twice.")


def check_segments_can_continue(parts: dict[str, Any], dataset: Any) -> None:
    """`parts` are the trainer's arguments. A response must be nothing but tokens after its prompt's."""
    obstacles = [f"`{name}`" for name in ("tools", "environment_factory", "rollout_func") if parts.get(name)]
    if isinstance(dataset, Sized) and len(dataset) and has_images(dataset[0]):  # type: ignore[index]
        obstacles.append("images")
    if obstacles:
        raise InputError(
            f"`segment_tokens` cannot be used with {obstacles[0]}: a segment goes on from the tokens so far, and "
            "nothing else is carried over."
        )
