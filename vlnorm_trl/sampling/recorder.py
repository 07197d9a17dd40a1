"""Record the rollouts of a batch while TRL makes it, and replay earlier work into it.

TRL always makes the batch, so advantages, metrics and logs are its own. What is known beforehand enters where it
would have been produced:

- Dynamic sampling replays scored rollouts, in place of `_generate` and `_calculate_rewards`.
- Partial rollouts and evaluation replay sampled tokens, in place of the call of vLLM.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from ..batches import Row
from ..errors import InputError
from ..ranks import Ranks
from .responses import Ids, Response, SampledAhead
from .rollouts import Generated, Rollout
from .stop_rules import StopRules


@dataclass
class RolloutRecorder:
    """For one batch. `trl_internals.interception.intercept` connects its two `on_` methods to the trainer."""

    ranks: Ranks
    stop_rules: StopRules
    logged_columns: dict[str, list[Any]]  # where TRL collects what rewards log through `log_extra`
    after_sampling: Callable[[list[Ids], list[Ids]], None]  # gets the prompts and responses before the model does
    replay: Sequence[Rollout] = ()  # the scored rollouts of all ranks
    sampled_ahead: SampledAhead | None = None
    skip_logps: bool = False  # whether TRL's forward passes for the old and the reference policy are left out
    with_sampler_logps: bool = True  # whether vLLM is asked for log-probabilities
    is_read: bool = True  # whether the caller needs `recorded`
    recorded: list[Rollout] = field(default_factory=list, init=False)  # this rank's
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
            rollouts = [
                Rollout({}, generated, [], {}, self.stop_rules.is_truncated(generated.completion_ids))
                for generated in _as_rows(Generated(*output))
            ]
        self.recorded += rollouts
        self.after_sampling(*output[:2])
        return output

    def on_rewards(self, calculate_rewards: Callable[..., Any], inputs: list[Row], *args: Any, **kwargs: Any) -> Any:
        rollouts = self.recorded[-len(inputs) :]
        if self.replay:
            for name in {name for rollout in rollouts for name in rollout.logged_columns}:
                self.logged_columns[name] = [rollout.logged_columns.get(name) for rollout in rollouts]
            return torch.tensor([rollout.rewards for rollout in self.replay], device=self.ranks.device)

        rewards = calculate_rewards(inputs, *args, **kwargs)
        local_rewards = self.ranks.local_slice(rewards).tolist()
        for index, (rollout, row, row_rewards) in enumerate(zip(rollouts, inputs, local_rewards, strict=False)):
            rollout.row = row
            rollout.rewards = row_rewards
            rollout.logged_columns = {
                name: values[index] for name, values in self.logged_columns.items() if index < len(values)
            }
        return rewards

    def start_again(self) -> None:
        self.recorded = []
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
