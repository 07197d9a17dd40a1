"""The columns that reward functions get: under each of their spellings, and checked before the model loads."""

import ast
import asyncio
import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from trl.trainer.utils import get_callable_name

from ..data.columns import IMAGE_COLUMNS
from ..data.reader import TaskData
from ..errors import InputError, nearest
from ..ranks import logger
from .task_settings import TaskArguments

# The trainer passes these beside the columns.
_NOT_COLUMNS = {"prompts", "completions", "completion_ids", "trainer_state", "log_extra", "log_metric"}
_SOMETIMES_PASSED = {"environments", "starts_in_think"}
_NEVER_PASSED = {"prompt", "completion"}
_CONDITIONAL = (ast.If, ast.IfExp, ast.BoolOp, ast.Try, ast.With, ast.Match, ast.Lambda, ast.FunctionDef)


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
        spellings = data.other_spellings(named.union(*(needed for _, needed in needs)))
        # Each of these gets every column, so one without `**kwargs` would fail on a spelling that it does not name.
        data.add_spellings(
            {s: column for s, column in spellings.items() if all(_takes(f, s) for f in functions + resets)}
        )
        columns = [name for name in data.dataset.column_names if name not in _NEVER_PASSED]
        for column in sorted(
            needs[0][1].intersection(columns).difference(IMAGE_COLUMNS) if len(needs) == 1 else ()
        ):  # or rows differ by task
            empty = [row for row, cell in enumerate(data.values(column)) if isinstance(cell, str) and not cell]
            data.note_rows(empty, f"kept, with an empty `{column}`, which the reward needs", data.prompts().__getitem__)
        for function, needed in needs:
            if (missing := sorted(needed - set(columns))) and not _a_decorator_supplies(function, missing, columns):
                message = _lacking(function, missing[0], data, columns)
                if not (task.rollout_func or task.trainer_class):  # either can add columns
                    raise InputError(message)
                if speaks and not task.rollout_func:
                    logger.warning(f"{message} The run goes on, in case `trainer_class` adds it.")


def needed_columns(function: Callable[..., Any]) -> set[str]:
    """Its parameters that have no default, and the keys that it always reads as `kwargs["name"]`."""
    needed = set()
    for name, parameter in _parameters(function).items():
        if parameter.kind is parameter.VAR_KEYWORD:
            needed |= _keys_always_read(function, name) - set(getattr(function, "keywords", ()))
        elif parameter.default is parameter.empty and parameter.kind is not parameter.VAR_POSITIONAL:
            needed.add(name)
    return needed - _NOT_COLUMNS - _SOMETIMES_PASSED


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled code may have no signature
        return {}


def _takes(function: Any, name: str) -> bool:
    parameters = _parameters(function)
    return not parameters or name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _keys_always_read(function: Any, kwargs: str) -> set[str]:
    """In any doubt a key is left out, since a sound reward must never be refused."""
    function = function.func if isinstance(function, partial) else function
    try:
        source = inspect.getsource(function if inspect.isroutine(function) else type(function).__call__)
        definition = ast.parse(textwrap.dedent(source)).body[0]
    except (OSError, SyntaxError, TypeError):
        return set()
    if not isinstance(definition, ast.FunctionDef | ast.AsyncFunctionDef):
        return set()
    keys = set()
    for statement in definition.body:
        nodes = list(ast.walk(statement))
        uses = sum(isinstance(node, ast.Name) and node.id == kwargs for node in nodes)
        if uses > sum(_reads(node, kwargs) for node in nodes):
            break  # it may have been changed
        for node in _always_run(statement):
            if isinstance(node, ast.Subscript) and _reads(node, kwargs) and isinstance(node.slice, ast.Constant):
                keys.add(str(node.slice.value))
        if any(isinstance(node, ast.Return) for node in nodes):
            break
    return keys


def _reads(node: ast.AST, kwargs: str) -> bool:
    """Whether it is `kwargs[...]` or `kwargs.get`."""
    match node:
        case (
            ast.Subscript(value=ast.Name(id=name), ctx=ast.Load()) | ast.Attribute(value=ast.Name(id=name), attr="get")
        ):
            return name == kwargs
    return False


def _always_run(node: ast.AST) -> Iterator[ast.AST]:
    if isinstance(node, (*_CONDITIONAL, ast.AsyncFunctionDef, ast.AsyncWith, ast.While)):
        return
    yield node
    children: Any = ast.iter_child_nodes(node)
    if isinstance(node, ast.For):
        children = [node.iter]
    elif generators := getattr(node, "generators", None):  # a comprehension
        children = [generators[0].iter]
    for child in children:
        yield from _always_run(child)


def _a_decorator_supplies(function: Any, missing: Sequence[str], columns: Sequence[str]) -> bool:
    """A decorated function shows the signature of the one inside. A call on no rows tells whether that gets them."""
    inner = function.func if isinstance(function, partial) else function
    if not any(hasattr(candidate, "__wrapped__") for candidate in (inner, type(inner).__call__)):
        return False
    try:
        result = function(**{name: [] for name in (*_NOT_COLUMNS, *columns)})
        if inspect.iscoroutine(result):
            asyncio.run(result)
    except Exception as error:  # the user's code can raise anything on no rows
        return not (isinstance(error, TypeError | KeyError) and any(repr(name) in str(error) for name in missing))
    return True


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
