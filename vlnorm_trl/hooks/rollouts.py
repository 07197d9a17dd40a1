"""Scored responses that can be recorded and replayed, and the check of what a reward function returns."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from ..batches import Row
from ..errors import InputError
from ..versions import GENERATED_FIELDS
from . import swaps

if TYPE_CHECKING:
    from ..trainer import VLNormGRPOTrainer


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
    the rollouts of all processes. So advantages and logs are always TRL's own."""

    def __init__(
        self, trainer: "VLNormGRPOTrainer", skip_forward: bool, replay: Sequence[Rollout] = (), records: bool = False
    ) -> None:
        self._skip_forward = skip_forward
        self.is_idle = not (skip_forward or replay or records)
        self.recorded: list[Rollout] = []
        self.was_run = False
        self._trainer, self._replay = trainer, replay
        self._own = trainer._processes.own_share(replay)
        self._columns: dict[str, Any] = {}

    def running(self) -> AbstractContextManager[None]:
        self.was_run = True
        if self.is_idle:
            return nullcontext()
        if self._replay:
            return swaps.tapped(self._trainer, self._replay_responses, self._replay_rewards, self._skip_forward)
        return swaps.tapped(self._trainer, self._record_responses, self._record_rewards, self._skip_forward)

    def _record_responses(self, generate: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        output = generate(*args, **kwargs)
        self._columns = dict(zip(GENERATED_FIELDS, output, strict=True))
        return output

    def _record_rewards(self, score: Callable[..., Any], inputs: list[Row], *args: Any, **kwargs: Any) -> torch.Tensor:
        rewards = score(inputs, *args, **kwargs)
        # TRL has merged the extra fields into the rows.
        columns = [name != "extra_fields" and self._columns.get(name) for name in Generated._fields]
        own = self._trainer._processes.own_share(rewards).tolist()
        for index, (row, of_row) in enumerate(zip(inputs, own, strict=True)):
            generated = Generated(*(column[index] if column else None for column in columns))
            logged = {name: values[index] for name, values in self._trainer._pending_extra_logs.items()}
            self.recorded.append(Rollout(row, generated, of_row, logged))
        return rewards

    def _replay_responses(self, generate: Any, prompts: list[Any]) -> tuple[Any, ...]:
        if len(prompts) != len(self._own):
            raise InputError("`dynamic_sampling` needs `_generate_and_score_completions` to pass all its rows on.")
        columns = ([getattr(rollout.generated, name) for rollout in self._own] for name in GENERATED_FIELDS)
        return tuple(column if any(value is not None for value in column) else None for column in columns)

    def _replay_rewards(self, *args: Any, **kwargs: Any) -> torch.Tensor:
        for name in {name for rollout in self._own for name in rollout.logged_columns}:
            self._trainer._pending_extra_logs[name] = [rollout.logged_columns.get(name) for rollout in self._own]
        return torch.tensor([rollout.rewards for rollout in self._replay], device=self._trainer.accelerator.device)


def check_rewards(name: str, rewards: Any, expected: int) -> list[Any]:
    if not hasattr(rewards, "__iter__") or len(rewards := list(rewards)) != expected:
        got = f"{len(rewards)} values" if isinstance(rewards, list) else repr(rewards)
        raise InputError(f"The reward `{name}` returned {got} for {expected} completions. Return one for each.")
    for index, reward in enumerate(rewards):
        if reward is not None and not (hasattr(reward, "__float__") and math.isfinite(reward)):
            raise InputError(
                f"The reward `{name}` returned {reward!r} for completion {index}. "
                "Return a finite number, or None where the reward does not apply."
            )
    return rewards
