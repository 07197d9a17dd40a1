"""The reward functions that a recipe names."""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import trl.rewards
from trl.trainer.utils import get_callable_name

import vlnorm_rewards

from ..errors import InputError, check_choice, first_line, nearest
from .settings import Recipe


def load_rewards(recipe: Recipe) -> list[Callable[..., Any]]:
    task = recipe.task
    names = task.reward_funcs or [task.definition.reward or ""]
    functions = [_import(name, recipe.folder) for name in names if name]
    if not functions:
        raise InputError("`task: custom` needs `reward_funcs`.")
    if task.answer_form:
        functions = [
            partial(f, answer_form=task.answer_form) if f is vlnorm_rewards.math_reward else f for f in functions
        ]
    if task.format_credit:
        verifiers = (vlnorm_rewards.countdown_reward, vlnorm_rewards.math_reward)
        functions = [
            partial(f, format_credit=task.format_credit) if getattr(f, "func", f) in verifiers else f for f in functions
        ]
    if task.soft_punishment_tokens:
        cap = recipe.training.max_completion_length
        functions.append(trl.rewards.get_soft_overlong_punishment(cap, task.soft_punishment_tokens))
    if (weights := recipe.training.reward_weights) and len(weights) != len(functions):
        raise InputError(f"`reward_weights` has {len(weights)} entries, for {len(functions)} reward function(s).")
    if recipe.training.task_reward:
        check_choice("task_reward", recipe.training.task_reward, map(get_callable_name, functions))
    return functions


def _import(path: str, recipe_folder: Path) -> Callable[..., Any]:
    """A dotted path, from the current folder, the recipe's or an installed package. A bare name is TRL's."""
    module_name, _, name = path.rpartition(".")
    for folder in (recipe_folder.resolve(), Path.cwd()):
        if str(folder) not in sys.path:
            sys.path.insert(0, str(folder))
    try:
        module = importlib.import_module(module_name or "trl.rewards")
    except Exception as error:  # the user's module can raise anything
        raise InputError(
            f"The reward `{path}` cannot be imported: {type(error).__name__}: {first_line(error)}\n"
            "Name it as `module.function`, with module.py in the current folder or beside the recipe."
        ) from error
    if not callable(function := getattr(module, name, None)):
        public = [member for member in dir(module) if not member.startswith("_")]
        raise InputError(f"`{module.__name__}` has no reward function `{name}`. {nearest(name, public)}")
    return function
