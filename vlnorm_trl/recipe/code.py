"""A user's own code that a recipe names: `module.name`, or `{path: module.name, args: {...}}`."""

import importlib
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from transformers import TrainerCallback

from ..credentials import redacted
from ..errors import InputError, first_line, nearest
from ..trainer import VLNormGRPOTrainer
from . import trust
from .task_settings import TaskArguments


class Named(NamedTuple):
    key: str
    path: str
    target: Any
    args: dict[str, Any]

    def called(self) -> Any:
        try:
            return self.target(**self.args)
        except Exception as error:  # the user's code can raise anything
            raise InputError(
                f"`{self.path}` in `{self.key}` cannot be made: {type(error).__name__}: {first_line(error)}\n"
                f"Give its arguments as `{{path: {self.path}, args: {{name: value}}}}`."
            ) from error

    def bound(self) -> Any:
        """With its arguments filled in, for whoever calls it later."""
        try:
            inspect.signature(self.target).bind_partial(**self.args)
        except TypeError as error:
            raise InputError(f"`{self.path}` in `{self.key}` does not take these `args`: {error}.") from error
        return partial(self.target, **self.args) if self.args else self.target

    def itself_or_made(self, is_it: Callable[[set[str]], bool]) -> Any:
        """A class, or a function whose parameters show that it is not what is wanted, makes what is wanted."""
        parameters = inspect.signature(self.target).parameters.values()
        unbound = [parameter for parameter in parameters if parameter.name not in self.args]
        names = {"**" if parameter.kind is parameter.VAR_KEYWORD else parameter.name for parameter in unbound}
        is_factory = inspect.isclass(self.target) or not is_it(names)
        made = self.called() if is_factory else self.bound()
        if not callable(made):
            raise InputError(f"`{self.path}` in `{self.key}` is no such function, and made none, but {made!r:.60}.")
        return made


def search_in(folders: Sequence[str]) -> None:
    sys.path[:0] = [folder for folder in folders if folder not in sys.path[: len(folders)]]
    importlib.invalidate_caches()


def load(key: str, entry: Any) -> Named:
    """A bare name is one of TRL's rewards."""
    entry = {"path": entry} if isinstance(entry, str) else entry
    path, args = entry.get("path"), entry.get("args") or {}
    if not isinstance(path, str) or not isinstance(args, dict) or entry.keys() - {"path", "args"}:
        shown = redacted(entry)
        raise InputError(f"`{key}` takes `module.name`, or `{{path: module.name, args: {{...}}}}`, not {shown!r:.80}.")
    module_name, _, name = path.rpartition(".")
    try:
        module = importlib.import_module(module_name or "trl.rewards")
    except Exception as error:
        advice = "Name it as `module.name`, with module.py in the current folder or beside the recipe."
        if trust.may_be_a_strangers(Path.cwd()):
            advice += " The current folder is a model's, so it is searched only with `--trust_remote_code true`."
        raise InputError(
            f"`{path}` in `{key}` cannot be imported: {type(error).__name__}: {first_line(error)}\n{advice}"
        ) from error
    target = getattr(module, name, None)
    if not (callable(target) or isinstance(target, TrainerCallback)):
        public = [member for member in dir(module) if not member.startswith("_")]
        raise InputError(
            f"`{module.__name__}` has no function or class `{name}`, which `{key}` names. {nearest(name, public)}"
        )
    return Named(key, path, target, args)


def trainer_and_parts(task: TaskArguments) -> tuple[Any, dict[str, Any]]:
    """The class, if the recipe names one, and the arguments for it that are the user's code."""
    trainer_class, parts = None, dict[str, Any]()
    if task.trainer_class:
        named = load("trainer_class", task.trainer_class)
        if not (inspect.isclass(named.target) and issubclass(named.target, VLNormGRPOTrainer)):
            raise InputError(f"`trainer_class` must be a subclass of VLNormGRPOTrainer, and `{named.path}` is not.")
        trainer_class, parts = named.target, dict(named.args)
    if task.callbacks:
        parts["callbacks"] = [_callback(load("callbacks", entry)) for entry in task.callbacks]
    if task.tools:  # the model fills in a tool's arguments, so one that is given some is a factory
        tools = [load("tools", entry) for entry in task.tools]
        parts["tools"] = [tool.called() if tool.args else tool.target for tool in tools]
    if task.rollout_func:
        parts["rollout_func"] = load("rollout_func", task.rollout_func).itself_or_made(lambda names: len(names) >= 2)
    if task.compute_metrics:
        metrics = load("compute_metrics", task.compute_metrics)
        parts["compute_metrics"] = metrics.called() if inspect.isclass(metrics.target) else metrics.bound()
    if isinstance(factories := task.environment_factory, Mapping) and "path" not in factories:
        parts["environment_factory"] = {
            name: load("environment_factory", entry).bound() for name, entry in factories.items()
        }
    elif factories:
        parts["environment_factory"] = load("environment_factory", factories).bound()
    return trainer_class, parts


def _callback(named: Named) -> TrainerCallback:
    callback = named.target if isinstance(named.target, TrainerCallback) else named.called()
    if not isinstance(callback, TrainerCallback):
        raise InputError(f"`{named.path}` in `callbacks` is no TrainerCallback.")
    return callback
