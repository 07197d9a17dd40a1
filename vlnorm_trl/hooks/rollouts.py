"""Sampling and scoring apart from training: checked rewards, and rollouts that can be recorded and replayed."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from trl import GRPOTrainer
from trl.trainer.utils import is_async_callable

from ..errors import InputError, check_choice
from ..scores import task_scores
from .base import Row, TrainerHooks, overriding


class Generated(NamedTuple):
    """What TRL's `_generate` returns: lists with an entry for each row, or nothing."""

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
    generated: Generated  # this response's entry of each list
    rewards: list[float]  # one for each reward function; NaN where it returned None
    logged_columns: Row


def no_forward(model: Any, input_ids: torch.Tensor, mask: Any, logits_to_keep: int, **kwargs: Any) -> Any:
    """Stands in for `_get_per_token_logps_and_entropies` where its result is unused or filled in later."""
    return torch.zeros(len(input_ids), logits_to_keep, device=input_ids.device), None, None


class RolloutHooks(TrainerHooks):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        name = self.args.task_reward or self.reward_func_names[0]
        check_choice("task_reward", name, self.reward_func_names)
        self._task_column = self.reward_func_names.index(name)

    def sample_and_score(self, rows: list[Row]) -> list[Rollout]:
        """One response for each row, with its rewards, and no training pass. Every process must call it."""
        with self._recording() as rollouts, overriding(self, _get_per_token_logps_and_entropies=no_forward):
            GRPOTrainer._generate_and_score_completions(self, rows)
        return rollouts

    def task_scores(self, rewards: torch.Tensor) -> torch.Tensor:
        """From (..., reward functions) to the task's score, which is 0 or 1 unless `solved_threshold` is None."""
        return task_scores(rewards[..., self._task_column], self.args.solved_threshold)

    def total_rewards(self, rollouts: Sequence[Rollout]) -> torch.Tensor:
        return (torch.tensor([rollout.rewards for rollout in rollouts]) * self.reward_weights).nansum(1)

    def response_log_prob(self, rollout: Rollout) -> torch.Tensor:
        """Σ_t log π(token) of one response, with its graph."""
        completion = rollout.generated.completion_ids
        ids = torch.tensor([[*rollout.generated.prompt_ids, *completion]], device=self.accelerator.device)
        return self._get_per_token_logps_and_entropies(self.model, ids, torch.ones_like(ids), len(completion))[0].sum()

    def _calculate_rewards(self, *args: Any) -> torch.Tensor:
        checked = [_checked(*pair) for pair in zip(self.reward_funcs, self.reward_func_names, strict=True)]
        with overriding(self, reward_funcs=checked):
            rewards = super()._calculate_rewards(*args)
        if self.model.training and not self.progress.anything_solved:
            self.progress.anything_solved = bool((self.task_scores(rewards) > 0).any())
        return rewards

    @contextmanager
    def _recording(self) -> Iterator[list[Rollout]]:
        """Collect this process's rollouts while TRL samples and scores them."""
        rollouts: list[Rollout] = []
        generate, calculate_rewards = self._generate, self._calculate_rewards
        outputs: list[Generated] = []

        def record_generated(prompts: list[Any]) -> Generated:
            outputs.append(Generated(*generate(prompts)))
            return outputs[-1]

        def record_rewards(rows: list[Row], *args: Any) -> torch.Tensor:
            rewards = calculate_rewards(rows, *args)
            columns = outputs.pop()._replace(extra_fields=None)  # TRL has merged those into the rows
            for index, (row, own) in enumerate(zip(rows, self._own_share(rewards).tolist(), strict=True)):
                generated = Generated(*(column[index] if column else None for column in columns))
                logged = {name: values[index] for name, values in self._pending_extra_logs.items()}
                rollouts.append(Rollout(row, generated, own, logged))
            return rewards

        with overriding(self, _generate=record_generated, _calculate_rewards=record_rewards):
            yield rollouts

    @contextmanager
    def _replaying(self, rollouts: Sequence[Rollout]) -> Iterator[list[Row]]:
        """Have TRL build its batch from these rollouts of all processes. Yields this process's rows."""
        own = self._own_share(rollouts)
        columns = zip(*(rollout.generated for rollout in own), strict=True)
        generated = Generated(*(list(c) if any(value is not None for value in c) else None for c in columns))
        rewards = torch.tensor([rollout.rewards for rollout in rollouts], device=self.accelerator.device)
        for name in {name for rollout in own for name in rollout.logged_columns}:
            self._pending_extra_logs[name] = [rollout.logged_columns.get(name) for rollout in own]
        with overriding(self, _generate=lambda prompts: generated, _calculate_rewards=lambda *args: rewards):
            yield [rollout.row for rollout in own]


def _checked(function: Any, name: str) -> Callable[..., Any]:
    """TRL takes NaN for None, which would hide a broken reward."""

    def check(rewards: Any, expected: int) -> list[Any]:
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

    async def call_async(**kwargs: Any) -> list[Any]:
        return check(await function(**kwargs), len(kwargs["completions"]))

    if isinstance(function, torch.nn.Module):
        return function
    if is_async_callable(function):
        return call_async
    return lambda **kwargs: check(function(**kwargs), len(kwargs["completions"]))
