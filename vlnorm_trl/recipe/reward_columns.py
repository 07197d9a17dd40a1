"""The columns that reward functions get: under each of their spellings, and checked before the model loads."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from trl.trainer.utils import get_callable_name

from ..data.columns import IMAGE_COLUMNS
from ..data.reader import TaskData
from ..errors import InputError, nearest
from ..ranks import logger
from ..scoring.scorer import NOT_COLUMNS, SOMETIMES_PASSED
from .task_settings import TaskArguments

_NEVER_PASSED = {"prompt", "completion"}


def hand_over_columns(
    sets: Sequence[TaskData], rewards: Sequence[Any], environments: Any, task: TaskArguments, speaks: bool = True
) -> None:
    """Give each set its columns' other spellings, and refuse a reward that needs a column which a set lacks.

    Args:
        sets: The training and evaluation sets. Their `dataset` is replaced.
        rewards: The reward functions, and the names of reward models.
        environments: The trainer's `environment_factory`, or None.
        task: The recipe's task keys.
        speaks: Whether this rank prints warnings.
    """
    functions = [reward for reward in rewards if callable(reward)]
    factories = environments.values() if isinstance(environments, Mapping) else filter(None, [environments])
    resets = [getattr(getattr(factory, "func", factory), "reset", None) for factory in factories]
    needs = [(function, needed_columns(function)) for function in functions]
    named = {name for function in functions for name in _parameters(function)}
    for data in sets:
        spellings = data.other_spellings(named)
        # Each of these gets every column, so one without `**kwargs` would fail on a spelling that it does not name.
        data.add_spellings(
            {s: column for s, column in spellings.items() if all(_takes(f, s) for f in functions + resets)}
        )
        columns = [name for name in data.dataset.column_names if name not in _NEVER_PASSED]
        for column in sorted(
            needs[0][1].intersection(columns).difference(IMAGE_COLUMNS) if len(needs) == 1 else ()
        ):  # or rows differ by task
            empty = [row for row, cell in enumerate(data.values(column)) if isinstance(cell, str) and not cell]
            data.note_rows(empty, f"kept, with an empty `{column}`, which the reward needs", data.question_text)
        for function, needed in needs:
            if missing := sorted(needed - set(columns)):
                message = _lacking(function, missing[0], data, columns)
                if not (task.rollout_func or task.trainer_class):  # either can add columns
                    raise InputError(message)
                if speaks and not task.rollout_func:
                    logger.warning(f"{message} The run goes on, in case `trainer_class` adds it.")


def needed_columns(function: Callable[..., Any]) -> set[str]:
    """Its parameters that have no default. A column that it reads from `**kwargs` is missed until its first call."""
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    parameters = _parameters(function, follow_wrapped=False).values()  # a decorator may supply what its function needs
    needed = {p.name for p in parameters if p.default is p.empty and p.kind not in variadic}
    return needed - NOT_COLUMNS - SOMETIMES_PASSED


def _parameters(function: Any, follow_wrapped: bool = True) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function, follow_wrapped=follow_wrapped).parameters
    except (TypeError, ValueError):  # compiled code may have no signature
        return {}


def _takes(function: Any, name: str) -> bool:
    parameters = _parameters(function)
    return not parameters or name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _lacking(function: Any, column: str, data: TaskData, columns: Sequence[str]) -> str:
    if column in _NEVER_PASSED:
        advice = f"A reward gets a list of them, as `{column}s`."
    else:
        advice = nearest(column, columns, likeness=0.75) or "Add the column, or give that argument a default."
    present = f"Its columns are: {', '.join(columns)[:300]}" if columns else "It has only prompts"
    return (
        f"The reward `{get_callable_name(function)}` needs the column `{column}`, which {data.name} does not give it. "
        f"{present}. {advice}"
    )
