"""Read run folders, finished or not, and group those that differ only by seed."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import InputError, first_line
from ..runs import run_folder
from ..runs.history import Entry
from .methods import method_name

_NOT_PART_OF_A_METHOD = ("seed", "output_dir", "run_name", "hub_model_id")
_SAME_METHOD = {"max_steps", "num_train_epochs", "logging_steps", "eval_steps", "save_steps"}


@dataclass
class Run:
    path: Path
    recipe: dict[str, Any]  # empty for a run made by a script
    history: list[Entry]
    finished: bool
    changes: list[dict[str, Any]] = field(default_factory=list)  # of settings, on resuming


def find_runs(paths: Sequence[Path]) -> list[Run]:
    """Each path is a run, or a folder of runs such as `vlnorm compare` leaves."""
    folders: dict[Path, Path] = {}
    for path in paths:
        found = [path] if _history_file(path) else [child for child in sorted(path.glob("*")) if _history_file(child)]
        if not found:
            raise InputError(
                f"{path} is no run and holds none: a run has metrics.jsonl or trainer_state.json, and an "
                "evaluation has completions.jsonl."
            )
        folders |= {folder.resolve(): folder for folder in found}
    return [read_run(folder) for folder in folders.values()]


def is_run(folder: Path) -> bool:
    return _history_file(folder) is not None


def _history_file(folder: Path) -> Path | None:
    checkpoint = run_folder.last_complete_checkpoint(folder) or folder
    files = (folder / run_folder.METRICS_FILE, *(f / run_folder.TRAINER_STATE_FILE for f in (folder, checkpoint)))
    return next((file for file in files if file.is_file()), None)


def read_history(folder: Path) -> list[Entry]:
    if (file := _history_file(folder)) is None:
        return []
    text = file.read_text(encoding="utf-8")
    if file.name == run_folder.METRICS_FILE:
        return [json.loads(line) for line in text.split("\n")[:-1]]  # a kill can leave the last line incomplete
    return json.loads(text)["log_history"]


def read_run(folder: Path) -> Run:
    try:
        recipe = run_folder.read_recipe(folder)
        return Run(
            folder, recipe, read_history(folder), run_folder.is_finished(folder), run_folder.read_changes(folder)
        )
    except (ValueError, KeyError) as error:
        raise InputError(f"The history or the recipe in {folder} is damaged: {first_line(error)}") from error


def group_by_method(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """Runs of one method with other settings are kept apart, and named after what differs."""
    by_name = defaultdict(list)
    for run in runs:
        name = method_name(run.recipe) if run.recipe else str(run.path)
        steps = [str(change["step"]) for change in run.changes if change["changed"].keys() - _SAME_METHOD]
        if steps:
            name += f", changed at step {' and '.join(steps)}"
        by_name[name].append(run)
    methods = defaultdict(list)
    for name, alike in by_name.items():
        differing = sorted(_differing_keys([run.recipe for run in alike]))
        for run in alike:
            detail = ", ".join(f"{key}={run.recipe.get(key, 'default')}" for key in differing)
            methods[f"{name} ({detail})" if detail else name].append(run)
    return dict(methods)


def varied_key(methods: Mapping[str, Sequence[Run]]) -> str | None:
    """The one setting, if there is just one, of which a method has run with several values."""
    recipes_by_family = defaultdict(list)
    for name, runs in methods.items():
        recipes_by_family[name.partition(" (")[0]].append(runs[0].recipe)
    keys = {key for recipes in recipes_by_family.values() for key in _differing_keys(recipes)}
    return keys.pop() if len(keys) == 1 else None


def _differing_keys(recipes: Sequence[Mapping[str, Any]]) -> set[str]:
    keys = {key for recipe in recipes for key in recipe if key not in _NOT_PART_OF_A_METHOD}
    return {key for key in keys if any(recipe.get(key) != recipes[0].get(key) for recipe in recipes)}
