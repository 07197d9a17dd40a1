"""Scored responses that can be recorded and replayed, and the check of what a reward function returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from ..batches import Row
from ..errors import InputError
from ..ranks import Ranks
from ..trl_internals.versions import GENERATED_FIELDS


class Generated(NamedTuple):
    """One response's entries of what TRL's `_generate` returns."""

    prompt_ids: Any
    completion_ids: Any
    tool_mask: Any
    completion: Any
    logprobs: Any
    sampling_mask: Any
    extra_fields: Any
    images: Any
    tool_images: Any


@dataclass
class Rollout:
    """One scored response."""

    row: Row
    generated: Generated
    rewards: list[float]  # one for each reward function; NaN where it returned None
    logged_columns: Row


class Tape:
    """Records this process's rollouts while TRL makes a batch, or has it make the batch from `replay`, which holds
    the rollouts of all processes. So advantages and logs are always TRL's own.

    `logged` is where TRL collects the columns that rewards log.
    """

    def __init__(
        self,
        ranks: Ranks,
        logged: dict[str, list[Any]],
        device: torch.device,
        skip_forward: bool,
        replay: Sequence[Rollout] = (),
        records: bool = False,
    ) -> None:
        self.is_idle = not (skip_forward or replay or records)
        self.was_run = False
        self.recorded: list[Rollout] = []
        self.skips_forward = skip_forward
        self.generate = self._replay_responses if replay else self._record_responses
        self.score = self._replay_rewards if replay else self._record_rewards
        self._ranks, self._logged, self._device = ranks, logged, device
        self._replay = replay
        self._own = ranks.local_slice(replay)
        self._columns: dict[str, Any] = {}

    def _record_responses(self, generate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        output = generate(*args, **kwargs)
        self._columns = dict(zip(GENERATED_FIELDS, output, strict=True))
        return output

    def _record_rewards(self, score: Callable[..., Any], inputs: list[Row], *args: Any, **kwargs: Any) -> torch.Tensor:
        rewards = score(inputs, *args, **kwargs)
        # TRL has merged the extra fields into the rows.
        columns = [None if name == "extra_fields" else self._columns.get(name) for name in Generated._fields]
        own = self._ranks.local_slice(rewards).tolist()
        for index, (row, of_row) in enumerate(zip(inputs, own, strict=True)):
            generated = Generated(*(column[index] if column else None for column in columns))
            logged = {name: values[index] for name, values in self._logged.items()}
            self.recorded.append(Rollout(row, generated, of_row, logged))
        return rewards

    def _replay_responses(self, generate: Any, prompts: list[Any]) -> tuple[Any, ...]:
        if len(prompts) != len(self._own):
            raise InputError("`dynamic_sampling` needs `_generate_and_score_completions` to pass all its rows on.")
        columns = ([getattr(rollout.generated, name) for rollout in self._own] for name in GENERATED_FIELDS)
        return tuple(column if any(value is not None for value in column) else None for column in columns)

    def _replay_rewards(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        for name in {name for rollout in self._own for name in rollout.logged_columns}:
            self._logged[name] = [rollout.logged_columns.get(name) for rollout in self._own]
        return torch.tensor([rollout.rewards for rollout in self._replay], device=self._device)


def check_rewards(name: str, rewards: Any, expected: int) -> list[Any]:
    rewards = list(rewards) if hasattr(rewards, "__iter__") else rewards
    if not isinstance(rewards, list) or len(rewards) != expected:
        got = f"{len(rewards)} values" if isinstance(rewards, list) else repr(rewards)
        raise InputError(f"The reward `{name}` returned {got} for {expected} completions. Return one for each.")
    for index, reward in enumerate(rewards):
        if reward is not None and not (hasattr(reward, "__float__") and math.isfinite(reward)):
            raise InputError(
                f"The reward `{name}` returned {reward!r} for completion {index}. "
                "Return a finite number, or None where the reward does not apply."
            )
    return rewards


def distinct_names(names: Sequence[str]) -> list[str]:
    """The second `reward` becomes `reward_2`."""
    counts = [names[: place + 1].count(name) for place, name in enumerate(names)]
    return [name if count == 1 else f"{name}_{count}" for name, count in zip(names, counts, strict=True)]
