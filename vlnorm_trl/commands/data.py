"""`vlnorm data`"""

import json
import sys
from argparse import Namespace
from dataclasses import fields
from typing import Any

from ..data import templates
from ..data.files import dataset_records
from ..data.reader import TaskData
from ..data.sources import Source
from ..errors import InputError
from ..recipe.datasets import check, read_for
from ..recipe.files import parse_yaml
from ..recipe.task_settings import TaskArguments
from ..runs.console import as_dialogue, printable


def run(options: Namespace) -> None:
    keys = {field.name for field in fields(TaskArguments)}
    given = {key: value for key, value in vars(options).items() if value is not None}
    if "dataset_columns" in given:
        given["dataset_columns"] = parse_yaml(options.dataset_columns, "--dataset_columns")
        if not isinstance(given["dataset_columns"], dict):
            raise InputError("`--dataset_columns` must be a mapping, like '{question: Problem, answer: Result}'.")
    task = TaskArguments(**{key: value for key, value in (_recipe_values(options) | given).items() if key in keys})
    paths = options.source[0] if len(options.source) == 1 else options.source or task.dataset_name
    if not paths:
        raise InputError("Give a FILE, or a `--config` that has `dataset_name`.")
    split = options.split or ("train" if options.source else task.dataset_train_split)
    columns = task.dataset_columns if isinstance(task.dataset_columns, dict) else {}
    data = read_for(task, Source(paths, split, task.dataset_config, columns))

    if options.jsonl:
        sys.stdout.writelines(json.dumps(row, default=str) + "\n" for _, row in dataset_records(data.dataset))
        sys.stderr.writelines(printable(note) + "\n" for note in data.notes)
        return

    form = check(data, task)
    first = data.dataset[0]
    lines = [f"{data.name}: {len(data.places):,} rows", "", "Columns:"]
    lines += [f"  {name} <- {path}" for name, path in data.columns.items()]
    warnings = [note for note in data.notes if not note.startswith(templates.SUMMARY)]
    lines += [f"  {note}" for note in data.notes if note not in warnings]
    if passed := [_with_other_spellings(name, data) for name in first if name != "prompt"]:
        lines.append(f"  passed to rewards: {', '.join(passed)}")
    origin = "from the data" if "prompt" in data.columns else "from the template"
    lines += ["", f"First prompt, {origin}:", as_dialogue(first["prompt"]), ""]
    lines += [f"Its {name}: {first[name]}" for name in task.definition.reward_fields]
    if form:
        lines.append(f"Responses must write it as: {form}")
    lines += ["", "Warnings:", *(f"  {note}" for note in warnings or ["none"])]
    print(printable("\n".join(lines)))


def _with_other_spellings(column: str, data: TaskData) -> str:
    """Such as `label (or Label)`."""
    others = [spelling for spelling, name in data.other_spellings().items() if name == column]
    return f"{column} (or {' or '.join(others)})" if others else column


def _recipe_values(options: Namespace) -> dict[str, Any]:
    if options.config:
        from ..recipe.settings import recipe_values  # which imports TRL, and takes seconds

        return recipe_values(options.config, options.overrides)
    if options.overrides:
        raise InputError(f"Without `--config`, these arguments are not known: {' '.join(options.overrides)}")
    if not options.task:
        raise InputError("Give `--task`, or a recipe as `--config`.")
    return {}
