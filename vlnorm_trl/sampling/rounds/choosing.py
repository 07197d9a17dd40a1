"""Rounds of sampling until a batch is full, for dynamic sampling and for partial rollouts.

A round draws prompts into a pool. With partial rollouts, it also extends every unfinished response there. The batch is
the oldest finished groups, and under dynamic sampling those of them whose task score varies. Every decision is made
from what all ranks know, so all of them run the same rounds.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object

from ...batches import Row, round_up
from ...config import VLNormGRPOConfig
from ...ranks import Ranks
from ...scores import choose_groups, informative_groups
from ...trl_internals.metrics import MetricLists, Metrics, merged, record, taken_metrics
from .. import pool
from ..pool import Group
from ..recording import Recording
from ..responses import SampledAhead
from ..rollouts import Rollout
from ..round_sizes import REMEMBERED_BATCHES, round_size, steady_size
from ..sampler import Sampler
from ..vllm.partial_rollouts import PartialRollouts
from .backoff import Backoff
from .prompt_order import index_in_trls_order, prompt_index

SampleAndScore = Callable[[list[Row]], list[Rollout]]
# TRL logs these again for the batch that is kept.
_LOGGED_AGAIN = ("reward", "frac_reward", "sampling/")


class ChosenGroups(NamedTuple):
    """The groups of one generation batch."""

    rows: list[Row]  # this rank's, as the data set has them
    groups: Sequence[Group] = ()
    rollouts: Sequence[Rollout] = ()  # of all ranks, if they have been scored
    uninformative: int = 0  # groups that only fill the batch
    sampled_ahead: SampledAhead | None = None  # this rank's partial rollouts
    stale_tokens: list[int] | None = None  # how many tokens of each of those come from older weights


class _ScoredRound(NamedTuple):
    groups: list[Group]
    scores: torch.Tensor  # (groups, G)
    local: dict[int, tuple[Row, Rollout]]  # this rank's responses, by their place among those of all rounds
    metrics: Metrics


class Rounds:
    """Owns the pool, the position in the stream of prompts, the keep counts and the backoff, for the whole run.

    Args:
        dataset: Returns the training set.
        is_inside_a_batch: Says whether micro-batches of the latest generation batch are still to be trained on.
    """

    def __init__(
        self,
        args: VLNormGRPOConfig,
        ranks: Ranks,
        sampler: Sampler,
        recording: Recording,
        dataset: Callable[[], Any],
        is_inside_a_batch: Callable[[], bool],
    ) -> None:
        self._args = args
        self._ranks = ranks
        self._sampler = sampler
        self._recording = recording
        self._dataset = dataset
        self._is_inside_a_batch = is_inside_a_batch

        self.drawn = 0  # the position in the stream of prompts
        self.waiting: list[Group] = []  # the pool, oldest first
        self.in_training: list[Group] = []
        self.has_pool = False  # whether groups wait from one batch to the next, as with partial rollouts
        self._pool_is_unchecked = False  # whether it is as a checkpoint had it
        self._keep_counts: list[list[int]] = []  # informative and drawn groups of recent batches
        self._backoff: Backoff | None = None

        # Of the batch that is being chosen
        self._partial: PartialRollouts | None = None
        self._rounds = 0
        self._before_this_batch: tuple[int, list[Group]] = (0, [])  # `drawn` and `waiting`

    @property
    def are_in_use(self) -> bool:
        """A run that has had a pool goes on drawing prompts through it, or the pool's prompts would be lost."""
        return bool(self._args.dynamic_sampling or self._args.segment_tokens or self.has_pool)

    def choose_on_all_ranks(
        self,
        step: int,
        batch_counts: tuple[int, int],
        metrics: MetricLists,
        sample_and_score: SampleAndScore,
        task_scores: Callable[[torch.Tensor], torch.Tensor],
    ) -> ChosenGroups:
        """Run rounds until a batch is full. `batch_counts` are the run's batches that are done, and those left."""
        batches_done, batches_left = batch_counts
        self._partial, self._rounds = self._sampler.partial_rollouts(step, batches_left), 0
        if self._partial and not self.has_pool:
            self.has_pool = True
            if not self._args.dynamic_sampling and not self.drawn:  # so far, TRL's sampler has drawn them
                self.drawn = batches_done * self._wanted
        if self._pool_is_unchecked:
            self._check_stored_pool()

        self._before_this_batch = (self.drawn, list(self.waiting))
        with self._sampler.awake():
            if self._args.dynamic_sampling:
                chosen = self._oldest_informative(metrics, sample_and_score, task_scores)
            else:
                chosen = self._oldest_finished(metrics)
        self.in_training = groups = list(chosen.groups)
        if not self._partial:
            return chosen
        return chosen._replace(
            sampled_ahead=self._partial.sampled_ahead(groups), stale_tokens=self._partial.stale_tokens(groups)
        )

    def keep_rate(self) -> float:
        """The share of sampled groups that reached the latest batch, as the check of the sampler counts it."""
        if (
            self._args.segment_tokens
        ):  # its fresh tokens are a narrow choice: those with which a group has just finished
            return 0.0
        if not (self._args.dynamic_sampling and self._keep_counts):
            return 1.0
        informative, sampled = self._keep_counts[-1]
        return informative / sampled

    # Checkpoints

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {"prompts_drawn": self.drawn, "keep_counts": self._keep_counts}
        if self.has_pool:
            in_training = self.in_training if self._is_inside_a_batch() else []
            state["pool"] = {"waiting": self.waiting, "in_training": in_training}
        if self._backoff:
            state["backoff"] = self._backoff.to_json()
        return state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.drawn = state.get("prompts_drawn", 0)
        self._keep_counts = state.get("keep_counts", [])
        self.has_pool = self._pool_is_unchecked = "pool" in state
        self.waiting = state.get("pool", {}).get("waiting", [])
        self.in_training = state.get("pool", {}).get("in_training", [])
        self._backoff = None
        if self._args.dynamic_sampling_backoff:
            self._backoff = Backoff.from_json(state.get("backoff"), len(self._dataset()))

    def put_batch_back(self) -> None:
        """For a resumed run that cannot go on inside the batch in training. That batch is then made again."""
        self.waiting[:0] = self.in_training
        self.in_training = []

    def undo_batch(self) -> None:
        """For a batch that could not be scored. A resumed run then draws its prompts again."""
        self.drawn, self.waiting = self._before_this_batch
        self.in_training = []

    def _check_stored_pool(self) -> None:
        """A checkpoint's responses go on only where they still fit. Otherwise their prompts start again."""
        self._pool_is_unchecked = False
        for place, stored in enumerate(self.waiting):
            stored.setdefault("position", max(0, self.drawn - 1))
            fresh = self._new_group(stored["row"] % len(self._dataset()), stored["position"])
            can_continue = self._partial is not None and self._partial.can_continue(stored, fresh)
            self.waiting[place] = stored if can_continue else fresh

    # Without dynamic sampling

    def _oldest_finished(self, metrics: MetricLists) -> ChosenGroups:
        while self._finished_in_pool() < self._wanted:
            self._run_round(self._wanted if self._partial else self._wanted - len(self.waiting))
        groups = self._take(self._wanted)
        self._record_partial_rollouts(metrics, groups)
        return ChosenGroups(self._local_rows(groups), groups)

    # With dynamic sampling

    def _oldest_informative(
        self,
        metrics: MetricLists,
        sample_and_score: SampleAndScore,
        task_scores: Callable[[torch.Tensor], torch.Tensor],
    ) -> ChosenGroups:
        first_position = self.drawn
        rounds: list[_ScoredRound] = []
        seen: list[Group] = []
        scores = torch.empty(0, self._args.num_generations)
        while groups := self._next_to_score(informative_groups(scores)):
            rows = self._local_rows(groups)
            recorder = self._recording.new_recorder(
                sampled_ahead=self._partial.sampled_ahead(groups) if self._partial else None,
                skip_logps=self._recording.all_ranks_can_skip_logps(),
                with_sampler_logps=self._recording.any_rank_reads_sampler_logps(),
            )
            with taken_metrics(metrics) as logged, self._recording.offering(recorder, to_sample_and_score=True):
                rollouts = sample_and_score(copy.deepcopy(rows))
            rewards = torch.tensor(gather_object([rollout.rewards for rollout in rollouts]))
            places = self._ranks.local_slice(range(scores.numel(), scores.numel() + len(rewards)))
            local = dict(zip(places, zip(rows, rollouts, strict=True), strict=True))
            rounds.append(
                _ScoredRound(groups, task_scores(rewards).view(-1, self._args.num_generations), local, logged)
            )
            seen += groups
            scores = torch.cat([scores, rounds[-1].scores])

        informative = informative_groups(scores)
        found = int(informative.sum())
        chosen = choose_groups(informative, self._wanted).tolist()
        needed = chosen[-1] + 1 if found >= self._wanted else len(seen)
        returned = self._put_back(seen[needed:], first_position)
        self._note_outcomes(seen[: len(seen) - returned], informative.tolist())
        self._keep_counts = [*self._keep_counts, [found, len(seen)]][-REMEMBERED_BATCHES:]

        kept_groups = [seen[number] for number in chosen]
        self._record_dynamic_sampling(metrics, rounds, found, needed)
        self._record_partial_rollouts(metrics, kept_groups)
        rows, rollouts = self._gather_kept(rounds, set(chosen))
        return ChosenGroups(rows, kept_groups, rollouts, max(0, self._wanted - found))

    def _next_to_score(self, informative: torch.Tensor) -> list[Group]:
        """Nothing once the batch is full or its allowance is spent."""
        args, wanted = self._args, self._wanted
        found, seen = int(informative.sum()), len(informative)
        fixed_size = args.dynamic_sampling_oversample and wanted * args.dynamic_sampling_oversample
        allowed = args.dynamic_sampling_max_rounds * (fixed_size or wanted) - seen
        if found >= wanted or allowed <= 0:
            return []
        if self._partial:
            while (finished := self._finished_in_pool()) < self._multiple:
                self._run_round(fixed_size or steady_size(wanted, [*self._keep_counts, (found, seen)]))
            # No more are scored than could be needed, so the pool never holds a reward.
            available = finished - finished % self._multiple
            return self._take(min(available, round_up(wanted - found, self._multiple)))
        if self._rounds >= args.dynamic_sampling_max_rounds:
            return []
        estimate = round_up(round_size(wanted, (found, seen), self._keep_counts), self._multiple)
        count = fixed_size or min(allowed, estimate)
        self._run_round(count - len(self.waiting))
        return self._take(count)

    def _put_back(self, surplus: list[Group], first_position: int) -> int:
        """Return the groups past the one that filled the batch, by their place and never by their outcome.

        The result is how many will be met again. With a fixed oversampling, those just drawn are discarded instead.
        """
        just_drawn = [] if self._partial else [group for group in surplus if group["position"] >= first_position]
        self.waiting[:0] = surplus[: len(surplus) - len(just_drawn)]
        if self._args.dynamic_sampling_oversample:
            return len(surplus) if len(just_drawn) < len(surplus) else 0
        if just_drawn:
            self.drawn = just_drawn[0]["position"]
        return len(surplus)

    def _note_outcomes(self, groups: list[Group], informative: list[bool]) -> None:
        if self._backoff:
            for group, had_signal in zip(groups, informative, strict=False):
                self._backoff.note(group["row"], group["position"] // len(self._dataset()), had_signal)

    def _gather_kept(self, rounds: list[_ScoredRound], chosen: set[int]) -> tuple[list[Row], list[Rollout]]:
        """This rank's rows of the chosen groups, and the rollouts of all ranks."""
        local = [
            (place, pair)
            for scored in rounds
            for place, pair in scored.local.items()
            if place // self._args.num_generations in chosen
        ]
        kept = dict(gather_object(local))
        pairs = [kept[place] for place in sorted(kept)]
        # A rollout's row has what a `rollout_func` added to it.
        rows = [copy.deepcopy({**rollout.row, **row}) for row, rollout in self._ranks.local_slice(pairs)]
        return rows, [rollout for _, rollout in pairs]

    # The pool and the stream of prompts

    def _run_round(self, joining: int) -> None:
        self._rounds += 1
        if self._partial:
            joining = min(joining, self._partial.room_in_pool(joining, len(self.waiting)))
        self.waiting += [self._draw() for _ in range(joining)]
        if self._partial:
            self._partial.extend_on_all_ranks(self.waiting)

    def _draw(self) -> Group:
        """The next prompt that does not sit out. If all do, the stream runs on to the pass in which one returns."""
        while True:
            position = self.drawn
            self.drawn += 1
            row = self._row_at(position)
            if not (self._backoff and self._backoff.sits_out(row, position // len(self._dataset()))):
                return self._new_group(row, position)

    def _row_at(self, position: int) -> int:
        seed = self._args.seed if self._args.shuffle_dataset else None
        if self._args.dynamic_sampling:
            return prompt_index(position, len(self._dataset()), seed)
        return index_in_trls_order(position, len(self._dataset()), seed, self._wanted)

    def _new_group(self, row: int, position: int) -> Group:
        group = self._partial.new_group(row, self._dataset()[row]) if self._partial else pool.new_group(row)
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
        numbers = self._ranks.local_slice(
            [number for number in range(len(groups)) for _ in range(self._args.num_generations)]
        )
        rows = {number: self._dataset()[groups[number]["row"]] for number in dict.fromkeys(numbers)}
        return [copy.deepcopy(rows[number]) for number in numbers]

    @property
    def _wanted(self) -> int:
        """The groups of one batch."""
        return self._args.generation_batch_size // self._args.num_generations

    @property
    def _multiple(self) -> int:
        """The rows of any multiple of this many groups divide evenly among the ranks."""
        return self._ranks.count // math.gcd(self._ranks.count, self._args.num_generations)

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
            "sampled_per_needed": 1 if self._partial else len(scores) / needed,
            "sampled_per_trained": len(scores) / self._wanted,
            "filled_groups": max(0, self._wanted - found),
            "reward_before_filter": of_all_rounds.get("reward", math.nan),
            "score_before_filter": scores.nanmean().item(),
            "data_epochs": self.drawn / len(self._dataset()),
        }
        if self._backoff:
            values["sitting_out_share"] = self._backoff.share_sitting_out((self.drawn - 1) // len(self._dataset()))
        record(metrics, {f"dynamic_sampling/{name}": value for name, value in values.items()})

    def _record_partial_rollouts(self, metrics: MetricLists, groups: list[Group]) -> None:
        if self._partial:
            values = self._partial.ages(groups) | {"rounds": self._rounds, "pool_groups": len(self.waiting)}
            record(metrics, {f"segments/{name}": value for name, value in values.items()})
