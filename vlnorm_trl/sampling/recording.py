"""Record the rollouts of a batch while TRL makes it, and replay earlier work into it.

TRL always makes the batch, so advantages, metrics and logs are its own. What is known beforehand enters where it
would have been produced:

- Dynamic sampling replays scored rollouts, in place of `_generate` and `_calculate_rewards`.
- Partial rollouts and evaluation replay sampled tokens, in place of the call of vLLM.

A `RolloutRecorder` does that for one batch. `Recording` is the trainer's part that puts a recorder around each batch.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object

from ..batches import Batch, Row, loss_lengths, with_rows_masked
from ..errors import InputError
from ..ranks import Ranks
from ..trl_internals.overrides import FindOverride, ReliesOn
from ..trl_internals.ownership import is_the_librarys
from .responses import Ids, Response, SampledAhead
from .rollouts import Generated, Rollout
from .stop_rules import StopRules

MakeBatch = Callable[[list[Row]], Batch]  # a `_generate_and_score_completions`


@dataclass
class RolloutRecorder:
    """For one batch. `trl_internals.interception.intercept` connects its two `on_` methods to the trainer."""

    ranks: Ranks
    stop_rules: StopRules
    logged_columns: dict[str, list[Any]]  # where TRL collects what rewards log through `log_extra`
    after_sampling: Callable[[list[Ids], list[Ids]], None]  # gets the prompts and responses before the model does
    score: Callable[[Callable[[], torch.Tensor]], torch.Tensor]  # makes the call of `_calculate_rewards`
    replay: Sequence[Rollout] = ()  # the scored rollouts of all ranks
    sampled_ahead: SampledAhead | None = None
    skip_logps: bool = False  # whether TRL's forward passes for the old and the reference policy are left out
    with_sampler_logps: bool = True  # whether vLLM is asked for log-probabilities
    is_read: bool = True  # whether the caller needs `recorded`
    is_trained_on: bool = False
    rewards: torch.Tensor | None = field(default=None, init=False)  # (responses of all ranks, functions), on the host
    advantages: torch.Tensor | None = field(default=None, init=False)  # this rank's, before any subclass's edits
    recorded: list[Rollout] = field(default_factory=list, init=False)  # this rank's
    samples: list[Ids] = field(default_factory=list, init=False)  # the very lists that our sampler has returned
    _has_sampled: bool = field(default=False, init=False)

    def on_generate(self, generate: Callable[..., Any], prompts: list[Any], *args: Any, **kwargs: Any) -> Any:
        if self.replay:
            rollouts = list(self.ranks.local_slice(self.replay))
            if len(prompts) != len(rollouts):
                raise InputError("`dynamic_sampling` needs `_generate_and_score_completions` to pass all its rows on.")
            output = _as_columns([rollout.generated for rollout in rollouts])
        else:
            output = generate(prompts, *args, **kwargs)
            if self.sampled_ahead and self.sampled_ahead.is_required and not self._has_sampled:
                raise _changed_by_an_override()
            rollouts = self._as_rollouts(Generated(*output))
        self.recorded += rollouts
        self.after_sampling(*output[:2])
        # A reward may edit its arguments, and what is recorded may be trained on later.
        prompt_ids, completion_ids, tool_mask, completions, *others = output
        return prompt_ids, list(map(copy.copy, completion_ids)), tool_mask, _copied(completions), *others

    def _as_rollouts(self, columns: Generated) -> list[Rollout]:
        samples = set(map(id, self.samples))
        return [
            Rollout(
                row={},
                generated=generated,
                rewards=[],
                logged_columns={},
                is_truncated=self.stop_rules.is_truncated(generated.completion_ids),
                is_as_sampled=id(generated.completion_ids) in samples,
            )
            for generated in _as_rows(columns)
        ]

    def on_rewards(self, calculate_rewards: Callable[..., Any], inputs: list[Row], *args: Any, **kwargs: Any) -> Any:
        rollouts = self.recorded[-len(inputs) :]
        if self.replay:
            for name in {name for rollout in rollouts for name in rollout.logged_columns}:
                self.logged_columns[name] = [rollout.logged_columns.get(name) for rollout in rollouts]
            self.rewards = torch.tensor([rollout.rewards for rollout in self.replay])
            return self.rewards.to(self.ranks.device)

        rewards = self.score(partial(calculate_rewards, inputs, *args, **kwargs))
        self.rewards = rewards.detach().cpu()
        local_rewards = self.ranks.local_slice(self.rewards).tolist()
        for index, (rollout, row, row_rewards) in enumerate(zip(rollouts, inputs, local_rewards, strict=False)):
            rollout.row = row
            rollout.rewards = row_rewards
            rollout.logged_columns = {
                name: values[index] for name, values in self.logged_columns.items() if index < len(values)
            }
        return rewards

    def start_again(self) -> None:
        self.recorded, self.samples, self.rewards = [], [], None
        self._has_sampled = False

    def take_sampled_ahead_on_all_ranks(self, prompts: list[Ids], settings: Any) -> list[Response] | None:
        """The responses for the batch's first call of vLLM, or None if that call has to sample."""
        is_first_call = not self._has_sampled
        self._has_sampled = True
        if self.sampled_ahead is None or not is_first_call:
            return None
        responses = self.sampled_ahead.match_on_all_ranks(prompts, settings)
        if responses is None and self.sampled_ahead.is_required:
            raise _changed_by_an_override()
        return responses


class _Offer(NamedTuple):
    recorder: RolloutRecorder
    is_for_sample_and_score: bool  # otherwise a `sample_and_score` in its block is the user's own


@dataclass
class Recording:
    """Puts a recorder around each batch. A recorder cannot be an argument, since a user's overrides stand in between.

    So a round or an evaluation `offers` its recorder to the next batch, and `current` holds it while that is made.
    """

    ranks: Ranks
    accelerator: Accelerator
    find_override: FindOverride
    intercept: Callable[..., AbstractContextManager[bool]]  # `trl_internals.interception.intercept`, for the trainer
    stop_rules: Callable[[], StopRules]
    logged_columns: dict[str, list[Any]]
    after_sampling: Callable[[list[Ids], list[Ids]], None]
    score: Callable[[Callable[[], torch.Tensor]], torch.Tensor]
    after_scoring: Callable[[Batch, RolloutRecorder, bool], Batch]  # also gets whether the batch is as TRL made it
    any_rank_reads_sampler_logps: Callable[[], bool]
    is_always_read: bool = False  # as if every caller needed `recorded`
    current: RolloutRecorder | None = field(default=None, init=False)
    _offer: _Offer | None = field(default=None, init=False)
    _override_bypasses_us: bool = field(default=False, init=False)

    def new_recorder(self, **options: Any) -> RolloutRecorder:
        rules = self.stop_rules()
        recorder = RolloutRecorder(self.ranks, rules, self.logged_columns, self.after_sampling, self.score, **options)
        recorder.is_read |= self.is_always_read
        return recorder

    def all_ranks_can_skip_logps(self) -> bool:
        return self.ranks.no_rank_objects(self.find_override(ReliesOn.SKIPPING_LOGPS))

    @contextmanager
    def offering(self, recorder: RolloutRecorder, to_sample_and_score: bool) -> Iterator[None]:
        """The block's first batch takes this recorder, whichever override it is asked for through."""
        self._offer = _Offer(recorder, to_sample_and_score)
        try:
            yield
        finally:
            self._offer = None

    def take_offered(self, by_sample_and_score: bool = False) -> RolloutRecorder | None:
        if self._offer is None or (by_sample_and_score and not self._offer.is_for_sample_and_score):
            return None
        offer, self._offer = self._offer, None
        return offer.recorder

    def batch_through_overrides(self, outermost: MakeBatch, rows: list[Row], recorder: RolloutRecorder) -> Batch:
        """Call the outermost `_generate_and_score_completions`, so that a subclass sees the rows and the batch.

        Ours applies the recorder. If an override turns out never to call ours, the recorder goes around the override.
        """
        if not self._override_bypasses_us:
            with self._as_current(recorder):
                batch = outermost(rows)
            if not self._must_make_again(recorder):
                return batch
            self._override_bypasses_us = True
            recorder.start_again()
        return self.batch_under(recorder, outermost, rows)

    def batch_under(self, recorder: RolloutRecorder, make_batch: MakeBatch, rows: list[Row]) -> Batch:
        """Make a batch while `recorder` records it, or replays into it."""
        has_own_stops = recorder.stop_rules.go_beyond_trl
        is_trls = is_the_librarys(make_batch, "_generate_and_score_completions")
        intercepting = self.intercept(
            recorder.on_generate, recorder.on_rewards, recorder.skip_logps, has_own_stops, is_trls
        )
        with self._as_current(recorder), intercepting as must_mask:
            batch = make_batch(rows)
        if must_mask:
            batch = self._with_truncated_masked(batch, recorder.recorded)
        return self.after_scoring(batch, recorder, is_trls)

    @contextmanager
    def _as_current(self, recorder: RolloutRecorder) -> Iterator[None]:
        outer, self.current = self.current, recorder
        try:
            yield
        finally:
            self.current = outer

    def _must_make_again(self, recorder: RolloutRecorder) -> bool:
        """Whether the batch needed its recorder, and some rank made it without."""
        is_needed = recorder.is_read or recorder.replay or recorder.stop_rules.go_beyond_trl
        return bool(is_needed) and not all(gather_object([bool(recorder.recorded)]))

    def _with_truncated_masked(self, batch: Batch, rollouts: list[Rollout]) -> Batch:
        mask = batch["completion_mask"]
        is_truncated = torch.tensor([rollout.is_truncated for rollout in rollouts[-len(mask) :]], device=mask.device)
        batch = with_rows_masked(batch, is_truncated)
        batch["num_items_in_batch"] = self.accelerator.gather(loss_lengths(batch).sum()).sum()
        return batch


def _copied(completions: Any) -> list[Any]:
    return [completion if isinstance(completion, str) else copy.deepcopy(completion) for completion in completions]


def _as_rows(columns: Generated) -> list[Generated]:
    columns = columns._replace(extra_fields=None)  # TRL merges those into the rows
    count = len(columns.completion_ids)
    is_present = [column is not None and len(column) == count for column in columns]
    return [
        Generated(*(column[index] if present else None for column, present in zip(columns, is_present, strict=True)))
        for index in range(count)
    ]


def _as_columns(rows: list[Generated]) -> Generated:
    """Rows from several ranks and rounds may differ in what they have, as when only some have an `env_mask`."""

    def column(name: str, default: Callable[[Generated], Any] = lambda row: None) -> Any:
        values = [getattr(row, name) for row in rows]
        if all(value is None for value in values):
            return None
        return [default(row) if value is None else value for row, value in zip(rows, values, strict=True)]

    return Generated(*map(column, Generated._fields))._replace(
        tool_mask=column("tool_mask", lambda row: [1] * len(row.completion_ids)),
        logprobs=column("logprobs", lambda row: [None] * len(row.completion_ids)),
    )


def _changed_by_an_override() -> InputError:
    return InputError(
        "`segment_tokens` samples for the data set's prompts with the trainer's settings, but an override has changed "
        "them or samples in its own way. Make that change in the data or the config, or leave `segment_tokens` out."
    )
