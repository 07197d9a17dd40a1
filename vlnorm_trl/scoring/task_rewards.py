"""Which reward function says whether a response is solved."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from ..config import VLNormGRPOConfig
from ..errors import check_choice


class TaskRewards:
    """A row's task reward is the first of `columns` that scores it.

    With `[accuracy, format]`, both functions score every row, so only the first stays in `columns`. With
    `[math, code]`, each returns `None` on the other's rows, so both stay. Those that `task_reward` names always stay.

    Args:
        names: Of all reward functions, in TRL's order.
        of_environments: The places in `names` of the rewards that environments give.
    """

    def __init__(
        self, args: VLNormGRPOConfig, names: Sequence[str], of_environments: range, warn_once: Callable[[str], None]
    ) -> None:
        self._args = args
        self._names = names
        self._warn_once = warn_once
        self.anything_solved = False  # in this run's training
        named = [args.task_reward] if isinstance(args.task_reward, str) else args.task_reward or []
        for name in named:
            check_choice("task_reward", name, names)
        self._are_named = bool(named)
        self.of_several_tasks = named if len(named) > 1 else []
        self._has_explained = False
        self.columns = [names.index(name) for name in named] or self._environments_first(of_environments)

    def _environments_first(self, of_environments: range) -> list[int]:
        """An environment knows whether its task was solved. A function beside it may only judge the format."""
        functions = [column for column in range(len(self._names)) if column not in of_environments]
        if of_environments and functions:
            self._warn_once(
                f"The environment's reward `{self._names[of_environments[0]]}` says what is solved, for Avg@k. To go "
                f"by `{self._names[0]}` or another reward, name it in `task_reward`."
            )
        return [*of_environments, *functions]

    def learn_from(self, rewards: torch.Tensor) -> None:
        """Drop each column that scores a row beside an earlier one. `rewards` is (rows, functions)."""
        scored = ~rewards.isnan()
        covered = torch.zeros(len(rewards), dtype=torch.bool)
        for column in list(self.columns):
            if not self._are_named and (covered & scored[:, column]).any():
                self.columns.remove(column)
            else:
                covered |= scored[:, column]
        if (scored.any(1) & ~covered).any():
            self._warn_once(
                "Some responses have a reward, but none that says whether they are solved, so Avg@k and dynamic "
                "sampling leave them out. If they are of another task, list each task's reward in `task_reward`."
            )

    def of(self, rewards: torch.Tensor) -> torch.Tensor:
        """The task reward of each row, from (..., functions)."""
        first = rewards[..., self.columns[0]]
        for column in self.columns[1:]:
            first = torch.where(first.isnan(), rewards[..., column], first)
        return first

    def explain_once(self, rewards: torch.Tensor, k: int) -> None:
        """Say what counts as solved, unless that is plain: one reward, or the one that was named, of 0 or 1."""
        values, threshold = self.of(rewards), self._args.solved_threshold
        is_graded = ((values != 0) & (values != 1) & ~values.isnan()).any()
        if self._has_explained or not (is_graded or (len(self._names) > 1 and not self._are_named)):
            return
        self._has_explained = True
        reward = ", or else ".join(f"`{self._names[column]}`" for column in self.columns)
        rule = (
            f"is the mean of {reward}"
            if threshold is None
            else f"is the share of responses above {threshold} in {reward}"
        )
        self._warn_once(
            f"Avg@{k} {rule}. To go by another reward, set `task_reward`. To move the threshold, set "
            "`solved_threshold`; `none` averages the reward itself."
        )

    def state_dict(self) -> dict[str, Any]:
        learned = {"settings": self._settings(), "columns": self.columns}
        return {"anything_solved": self.anything_solved, "task_rewards": learned}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.anything_solved = state.get("anything_solved", False)
        learned = state.get("task_rewards", {})
        if learned.get("settings") == self._settings():
            self.columns = learned["columns"]

    def _settings(self) -> dict[str, Any]:
        return {"reward_funcs": list(self._names), "task_reward": self._args.task_reward}
