"""The reward functions that a recipe names."""

from functools import partial
from pathlib import Path
from typing import Any

import trl.rewards
from trl.trainer.utils import get_callable_name

import vlnorm_rewards

from ..errors import InputError, check_choice
from ..publishing import hub
from ..ranks import logger
from ..sampling.rollouts import distinct_names
from . import code
from .settings import Recipe

# What `trl grpo` gives it.
_OVERLONG = {"path": "get_soft_overlong_punishment", "args": {"max_completion_len": 1280, "soft_punish_cache": 256}}


def load_rewards(recipe: Recipe) -> list[Any]:
    """Functions, after the name of a reward model if there is one."""
    task = recipe.task
    entries = task.reward_funcs or ([task.definition.reward] if task.definition.reward else [])
    if _OVERLONG["path"] in entries and recipe.training.process_index == 0:
        logger.warning(f"`{_OVERLONG['path']}` has TRL's arguments, {_OVERLONG['args']}. Give `args` for others.")
    entries = [_OVERLONG if entry == _OVERLONG["path"] else entry for entry in entries]
    functions = [code.load("reward_funcs", entry).itself_or_made(_is_a_reward) for entry in entries]
    if not (functions or task.reward_model_name_or_path or task.environment_factory):
        raise InputError("`task: custom` needs `reward_funcs`.")
    if task.answer_form:
        functions = [
            _with_default(f, answer_form=task.answer_form) if getattr(f, "func", f) is vlnorm_rewards.math_reward else f
            for f in functions
        ]
    if task.format_credit:
        verifiers = (vlnorm_rewards.countdown_reward, vlnorm_rewards.math_reward)
        functions = [
            _with_default(f, format_credit=task.format_credit) if getattr(f, "func", f) in verifiers else f
            for f in functions
        ]
    if task.soft_punishment_tokens:
        length_limit = recipe.training.max_completion_length
        functions.append(trl.rewards.get_soft_overlong_punishment(length_limit, task.soft_punishment_tokens))
    names = distinct_names([get_callable_name(function) for function in functions])
    if task.reward_model_name_or_path:
        if not Path(task.reward_model_name_or_path).exists():
            hub.check_reachable(task.reward_model_name_or_path)
        # It comes first, as in `trl grpo`, but a function tells better what is solved.
        if not task.environment_factory:  # whose own reward tells that best
            recipe.training.task_reward = recipe.training.task_reward or names[:1] or None
        functions.insert(0, task.reward_model_name_or_path)
        names.append(task.reward_model_name_or_path.split("/")[-1])
    if (weights := recipe.training.reward_weights) and len(weights) != len(functions):
        raise InputError(f"`reward_weights` has {len(weights)} entries, for {len(functions)} reward function(s).")
    wanted = recipe.training.task_reward or []
    if not task.environment_factory:  # its rewards get their names only in the trainer
        for name in [wanted] if isinstance(wanted, str) else wanted:
            check_choice("task_reward", name, names)
    return functions


def _is_a_reward(parameters: set[str]) -> bool:
    return bool(parameters & {"prompts", "completions", "completion_ids", "**"})


def _with_default(function: Any, **defaults: Any) -> Any:
    return partial(function, **defaults | getattr(function, "keywords", {}))
