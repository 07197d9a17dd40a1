"""Rounds of sampling until a batch is full, for dynamic sampling and for partial rollouts.

A round draws prompts into a pool. With partial rollouts, it also extends every unfinished response there. The batch is
the oldest finished groups, and under dynamic sampling those of them whose task score varies. Every decision is made
from what all ranks know, so all of them run the same rounds.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object

from ..batches import Row, round_up
from ..config import VLNormGRPOConfig
from ..ranks import Ranks
from ..scores import choose_groups, informative_groups
from ..trl_internals.metrics import MetricLists, Metrics, merged, record, taken_metrics
from . import pool
from .backoff import Backoff
from .partial_rollouts import PartialRollouts
from .pool import Group
from .prompt_order import index_in_trls_order, prompt_index
from .responses import SampledAhead
from .rollouts import Rollout
from .round_sizes import REMEMBERED_BATCHES, round_size, steady_size

SampleAndScore = Callable[[list[Row], SampledAhead | None], list[Rollout]]
# TRL logs these again for the batch that is kept.
_LOGGED_AGAIN = ("reward", "frac_reward", "sampling/")


class ChosenGroups(NamedTuple):
    """The groups of one generation batch."""

    groups: list[Group]
    rows: list[Row]  # this rank's, as the data set has them
    rollouts: list[Rollout]  # of all ranks. Empty if they have not been scored
    uninformative: int = 0  # groups that only fill the batch


class _ScoredRound(NamedTuple):
    groups: list[Group]
    scores: torch.Tensor  # (groups, G)
    local: dict[int, tuple[Row, Rollout]]  # this rank's responses, by their place among those of all rounds
    metrics: Metrics


@dataclass
class Rounds:
    """The rounds of one batch. They leave `drawn`, `keep_counts`, `waiting` and `backoff` ready for the next batch."""

    args: VLNormGRPOConfig
    ranks: Ranks
    dataset: Any
    partial: PartialRollouts | None
    drawn: int  # the position in the stream of prompts
    keep_counts: list[list[int]]  # informative and drawn groups of recent batches
    waiting: list[Group]  # the pool, oldest first
    backoff: Backoff | None = None
    _rounds: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._group_size = self.args.num_generations
        self._wanted = self.args.generation_batch_size // self._group_size
        # The rows of any multiple of this many groups divide evenly among the ranks.
        self._multiple = self.ranks.count // math.gcd(self.ranks.count, self._group_size)

    def adopt_stored_pool(self) -> None:
        """A checkpoint's responses go on only where they still fit. Otherwise their prompts start again."""
        for place, stored in enumerate(self.waiting):
            stored.setdefault("position", max(0, self.drawn - 1))
            fresh = self._new_group(stored["row"] % len(self.dataset), stored["position"])
            can_continue = self.partial is not None and self.partial.can_continue(stored, fresh)
            self.waiting[place] = stored if can_continue else fresh

    # Without dynamic sampling

    def oldest_finished(self, metrics: MetricLists) -> ChosenGroups:
        while self._finished_in_pool() < self._wanted:
            self._run_round(self._wanted if self.partial else self._wanted - len(self.waiting))
        groups = self._take(self._wanted)
        self._record_partial_rollouts(metrics, groups)
        return ChosenGroups(groups, self._local_rows(groups), [])

    # With dynamic sampling

    def oldest_informative(
        self,
        metrics: MetricLists,
        sample_and_score: SampleAndScore,
        task_scores: Callable[[torch.Tensor], torch.Tensor],
    ) -> ChosenGroups:
        first_position = self.drawn
        rounds: list[_ScoredRound] = []
        seen: list[Group] = []
        scores = torch.empty(0, self._group_size)
        while groups := self._next_to_score(informative_groups(scores)):
            rows = self._local_rows(groups)
            sampled_ahead = self.partial.sampled_ahead(groups) if self.partial else None
            with taken_metrics(metrics) as logged:
                rollouts = sample_and_score(copy.deepcopy(rows), sampled_ahead)
            rewards = torch.tensor(gather_object([rollout.rewards for rollout in rollouts]))
            places = self.ranks.local_slice(range(scores.numel(), scores.numel() + len(rewards)))
            local = dict(zip(places, zip(rows, rollouts, strict=True), strict=True))
            rounds.append(_ScoredRound(groups, task_scores(rewards).view(-1, self._group_size), local, logged))
            seen += groups
            scores = torch.cat([scores, rounds[-1].scores])

        informative = informative_groups(scores)
        found = int(informative.sum())
        chosen = choose_groups(informative, self._wanted).tolist()
        needed = chosen[-1] + 1 if found >= self._wanted else len(seen)
        returned = self._put_back(seen[needed:], first_position)
        self._note_outcomes(seen[: len(seen) - returned], informative.tolist())
        self.keep_counts = [*self.keep_counts, [found, len(seen)]][-REMEMBERED_BATCHES:]

        kept_groups = [seen[number] for number in chosen]
        self._record_dynamic_sampling(metrics, rounds, found, needed)
        self._record_partial_rollouts(metrics, kept_groups)
        rows, rollouts = self._gather_kept(rounds, set(chosen))
        return ChosenGroups(kept_groups, rows, rollouts, max(0, self._wanted - found))

    def _next_to_score(self, informative: torch.Tensor) -> list[Group]:
        """Nothing once the batch is full or its allowance is spent."""
        args, wanted = self.args, self._wanted
        found, seen = int(informative.sum()), len(informative)
        fixed_size = args.dynamic_sampling_oversample and wanted * args.dynamic_sampling_oversample
        allowed = args.dynamic_sampling_max_rounds * (fixed_size or wanted) - seen
        if found >= wanted or allowed <= 0:
            return []
        if self.partial:
            while (finished := self._finished_in_pool()) < self._multiple:
                self._run_round(fixed_size or steady_size(wanted, [*self.keep_counts, (found, seen)]))
            # No more are scored than could be needed, so the pool never holds a reward.
            available = finished - finished % self._multiple
            return self._take(min(available, round_up(wanted - found, self._multiple)))
        if self._rounds >= args.dynamic_sampling_max_rounds:
            return []
        estimate = round_up(round_size(wanted, (found, seen), self.keep_counts), self._multiple)
        count = fixed_size or min(allowed, estimate)
        self._run_round(count - len(self.waiting))
        return self._take(count)

    def _put_back(self, surplus: list[Group], first_position: int) -> int:
        """Return the groups past the one that filled the batch, by their place and never by their outcome.

        The result is how many will be met again. With a fixed oversampling, those just drawn are discarded instead.
        """
        just_drawn = [] if self.partial else [group for group in surplus if group["position"] >= first_position]
        self.waiting[:0] = surplus[: len(surplus) - len(just_drawn)]
        if self.args.dynamic_sampling_oversample:
            return len(surplus) if len(just_drawn) < len(surplus) else 0
        if just_drawn:
            self.drawn = just_drawn[0]["position"]
        return len(surplus)

    def _note_outcomes(self, groups: list[Group], informative: list[bool]) -> None:
        if self.backoff:
            for group, had_signal in zip(groups, informative, strict=False):
                self.backoff.note(group["row"], group["position"] // len(self.dataset), had_signal)

    def _gather_kept(self, rounds: list[_ScoredRound], chosen: set[int]) -> tuple[list[Row], list[Rollout]]:
        """This rank's rows of the chosen groups, and the rollouts of all ranks."""
        local = [
            (place, pair)
            for scored in rounds
            for place, pair in scored.local.items()
            if place // self._group_size in chosen
        ]
        kept = dict(gather_object(local))
        pairs = [kept[place] for place in sorted(kept)]
        # A rollout's row has what a `rollout_func` added to it.
        rows = [copy.deepcopy({**rollout.row, **row}) for row, rollout in self.ranks.local_slice(pairs)]
        return rows, [rollout for _, rollout in pairs]

    # The pool and the stream of prompts

    def _run_round(self, joining: int) -> None:
        self._rounds += 1
        if self.partial:
            joining = min(joining, self.partial.room_in_pool(joining, len(self.waiting)))
        self.waiting += [self._draw() for _ in range(joining)]
        if self.partial:
            self.partial.extend_on_all_ranks(self.waiting)

    def _draw(self) -> Group:
        """The next prompt that does not sit out. If all do, the stream runs on to the pass in which one returns."""
        while True:
            position = self.drawn
            self.drawn += 1
            row = self._row_at(position)
            if not (self.backoff and self.backoff.sits_out(row, position // len(self.dataset))):
                return self._new_group(row, position)

    def _row_at(self, position: int) -> int:
        seed = self.args.seed if self.args.shuffle_dataset else None
        if self.args.dynamic_sampling:
            return prompt_index(position, len(self.dataset), seed)
        return index_in_trls_order(position, len(self.dataset), seed, self._wanted)

    def _new_group(self, row: int, position: int) -> Group:
        group = self.partial.new_group(row, self.dataset[row]) if self.partial else pool.new_group(row)
        group["position"] = position
        return group

    def _finished_in_pool(self) -> int:
        return sum(map(pool.is_finished, self.waiting))

    def _take(self, count: int) -> list[Group]:
        """Remove the oldest finished groups from the pool."""
        places = [place for place, group in enumerate(self.waiting) if pool.is_finished(group)][:count]
        taken = [self.waiting[place] for place in places]
        for place in reversed(places):
            del self.waiting[place]
        return taken

    def _local_rows(self, groups: list[Group]) -> list[Row]:
        numbers = self.ranks.local_slice([number for number in range(len(groups)) for _ in range(self._group_size)])
        rows = {number: self.dataset[groups[number]["row"]] for number in dict.fromkeys(numbers)}
        return [copy.deepcopy(rows[number]) for number in numbers]

    # Metrics

    def _record_dynamic_sampling(
        self, metrics: MetricLists, rounds: list[_ScoredRound], found: int, needed: int
    ) -> None:
        of_all_rounds = merged([(len(scored.groups), scored.metrics) for scored in rounds])
        record(metrics, {name: value for name, value in of_all_rounds.items() if not name.startswith(_LOGGED_AGAIN)})
        scores = torch.cat([scored.scores for scored in rounds])
        values = {
            "rounds": self._rounds,
            "kept_share": found / len(scores),
            "sampled_per_needed": 1 if self.partial else len(scores) / needed,
            "sampled_per_trained": len(scores) / self._wanted,
            "filled_groups": max(0, self._wanted - found),
            "reward_before_filter": of_all_rounds.get("reward", math.nan),
            "score_before_filter": scores.nanmean().item(),
            "data_epochs": self.drawn / len(self.dataset),
        }
        if self.backoff:
            values["sitting_out_share"] = self.backoff.share_sitting_out((self.drawn - 1) // len(self.dataset))
        record(metrics, {f"dynamic_sampling/{name}": value for name, value in values.items()})

    def _record_partial_rollouts(self, metrics: MetricLists, groups: list[Group]) -> None:
        if self.partial:
            values = self.partial.ages(groups) | {"rounds": self._rounds, "pool_groups": len(self.waiting)}
            record(metrics, {f"segments/{name}": value for name, value in values.items()})
