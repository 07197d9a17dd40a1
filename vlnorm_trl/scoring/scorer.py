"""The trainer's part that watches over the rewards: what they return, and what happens when one fails."""

import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.utils._pytree import tree_leaves

from ..errors import InputError, first_line, nearest
from ..ranks import Ranks
from ..rounding import evaluating
from .values import checked_values

# TRL passes these beside the columns.
NOT_COLUMNS = {"prompts", "completions", "completion_ids", "trainer_state", "log_extra", "log_metric"}
SOMETIMES_PASSED = {"environments", "starts_in_think"}


class Scorer:
    """All ranks must score together.

    Args:
        names: Of all reward functions, in TRL's order.
        of_tasks: Those that `task_reward` lists, if it lists several. Each is `None` on the others' rows by design.
    """

    def __init__(self, ranks: Ranks, names: Sequence[str], of_tasks: Sequence[str]) -> None:
        self._ranks = ranks
        self._names = names
        self._of_tasks = of_tasks
        self._error: Exception | None = None  # the first on this rank, in the batch that is being scored
        self._has_returned: set[str] = set()
        self._has_scored: set[str] = set()
        self._has_explained_none: set[str] = set()
        self.override_keeps_rewards = False  # whether a subclass's `_calculate_rewards` stores data on the trainer

    # Inside TRL's `_calculate_rewards`

    @contextmanager
    def scoring(self, rewards: Sequence[Any]) -> Iterator[None]:
        """An error of a reward is raised only after the block, since the other ranks wait in TRL's `gather`."""
        self._error = None
        with ExitStack() as stack:
            for name, reward in zip(self._names, rewards, strict=True):
                if isinstance(reward, torch.nn.Module):
                    stack.enter_context(evaluating(reward))  # its dropout would be noise in the advantages
                    stack.enter_context(reward.register_forward_hook(self._hook_of_model(name)))
            yield
        error, self._error = self._error, None
        self._ranks.raise_on_all_ranks(error)

    def result(self, name: str, arguments: Mapping[str, Any], call: Callable[[], Any]) -> list[Any]:
        """A function's checked rewards, or zeros that `scoring` never lets out."""
        count = len(arguments["completions"])
        try:
            rewards = checked_values(name, call(), count)
        except Exception as error:  # the user's code can raise anything
            is_about_a_column = name not in self._has_returned and _may_lack_a_column(error)
            self._error = self._error or (_lacking_column(name, error, arguments) if is_about_a_column else error)
            return [0.0] * count
        self._has_returned.add(name)
        return rewards

    def _hook_of_model(self, name: str) -> Callable[..., None]:
        def check(model: Any, inputs: Any, output: Any) -> None:
            if (labels := output.logits.shape[-1]) > 1:
                first = (getattr(getattr(model, "config", None), "id2label", None) or {}).get(0, 0)
                self._ranks.warn_once(
                    f"The reward model `{name}` has {labels} labels, and TRL rewards the logit of the first, "
                    f"{first!r}. If that is not the good label, call the model from a reward function of your own."
                )
            values = output.logits[:, 0].tolist()
            self.result(name, {"completions": values}, lambda: values)

        return check

    # Around a subclass's `_calculate_rewards`

    def outermost(self, calculate: Callable[[], torch.Tensor], state: Mapping[str, Any] | None) -> torch.Tensor:
        """The rewards of all ranks, as (responses, functions). `state` is the trainer's, if it is to be watched."""
        before = _data_in(state or {})
        try:
            rewards = calculate()
        except Exception as error:
            if self._ranks.count == 1:
                self._ranks.raise_on_all_ranks(error)
            raise
        after = _data_in(state or {})
        self.override_keeps_rewards |= sorted(map(id, before)) != sorted(map(id, after))
        if rewards.isinf().any():
            self._ranks.raise_on_all_ranks(InputError("`_calculate_rewards` returned a reward that is not finite."))
        return rewards

    # Afterwards

    def explain_none(self, rewards: torch.Tensor, group_size: int) -> None:
        """Say once what `None` does, unless it only marks the rows of another task. `rewards` is on the host."""
        is_none = rewards.isnan()
        counts_as_zero = (is_none & ~is_none.all(1, keepdim=True)).view(-1, group_size, len(self._names))
        is_scored = ~is_none.view_as(counts_as_zero)
        for column, name in enumerate(self._names):
            if is_scored[..., column].any():
                self._has_scored.add(name)
            is_pushed_down = (counts_as_zero[..., column].any(1) & is_scored[..., column].any(1)).any()
            is_silent = name not in self._has_scored and name not in self._of_tasks and counts_as_zero.any()
            if (is_pushed_down or is_silent) and name not in self._has_explained_none:
                self._has_explained_none.add(name)
                self._ranks.warn(
                    f"The reward `{name}` returned None for {is_none[:, column].float().mean():.0%} of a batch. Beside "
                    "another reward, None counts as 0 in the advantage, and Avg@k may go by that other reward. If None "
                    "stands for a failed call, retry it or raise an error. If it marks another task's rows, list each "
                    f"task's reward in `task_reward`. The share is logged as `rewards/{name}/none_share`."
                )


def _may_lack_a_column(error: Exception) -> bool:
    is_a_missing_argument = isinstance(error, TypeError) and "missing" in str(error) and "required" in str(error)
    return is_a_missing_argument or (isinstance(error, KeyError) and len(error.args) == 1)


def _lacking_column(name: str, error: Exception, arguments: Mapping[str, Any]) -> InputError:
    columns = [key for key in arguments if key not in NOT_COLUMNS | SOMETIMES_PASSED]
    place = traceback.extract_tb(error.__traceback__)[-1]
    advice = nearest(error.args[0], columns, likeness=0.75) if isinstance(error, KeyError) else ""
    clear = InputError(
        f"The reward `{name}` failed at its first call, with {type(error).__name__}: {first_line(error)} "
        f"({place.filename}, line {place.lineno}). If that names a column, the data lacks it. "
        f"The columns are: {', '.join(columns)[:300] or 'none but the prompts'}. {advice}".strip()
    )
    clear.__cause__ = error
    return clear


def _data_in(state: Mapping[str, Any]) -> list[Any]:
    """What a trainer's attributes hold, but for counters and for what TRL itself collects while it scores."""
    kept = [value for name, value in state.items() if not name.startswith("_pending") and not isinstance(value, int)]
    return tree_leaves(kept)
