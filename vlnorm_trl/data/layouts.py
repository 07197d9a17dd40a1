"""Which column holds what, and how a cell becomes a field of the task."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

from ..errors import InputError, check_choice, nearest
from . import golds
from .tasks import Task
from .text_formats import as_text

# In order of preference. A dot goes down into a list or an object.
CANDIDATES = {
    "prompt": ("prompt",),
    "question": ("problem", "question", "prompt.0.value", "0.value"),
    "answer": (
        "answer", "final_answer", "reward_model.ground_truth", "1.ground_truth.value", "ground_truth", "solution",
    ),
    "nums": ("nums", "numbers", "reward_model.ground_truth.numbers", "metadata.numbers"),
    "target": ("target", "reward_model.ground_truth.target", "metadata.target"),
}  # fmt: skip


def lookup(record: Any, path: str) -> Any:
    """The value at a dotted path, whatever the letter case of the keys. None if it is missing or blank."""
    value = _step_into(record, path)  # a column's own name may have a dot
    if value is None and "." in path:
        value = record
        for step in path.split("."):
            value = _step_into(value, step)
    blank = (isinstance(value, str) and not value.strip()) or (isinstance(value, float) and math.isnan(value))
    return None if blank or value == [] else value


def _step_into(value: Any, step: str) -> Any:
    if isinstance(value, dict):
        if step in value:
            return value[step]
        return next((item for key, item in value.items() if same_name(key, step)), None)
    if isinstance(value, list) and step.isdigit() and int(step) < len(value):
        return value[int(step)]
    return None


def same_name(one: str, other: str) -> bool:
    return one.strip().lower() == other.strip().lower()


def find_fields(task: Task, samples: Sequence[Any], mapping: Mapping[str, str], name: str) -> dict[str, str]:
    """The path of each of the task's fields that the data has, and of `prompt`."""
    fields = ("prompt", *task.prompt_fields, *task.reward_fields)
    found = {}
    for field in mapping:
        check_choice("dataset_columns", field, dict.fromkeys(fields))
    for field in fields:
        paths = [mapping[field]] if field in mapping else CANDIDATES[field]
        if path := next((p for p in paths if any(_fits(field, lookup(record, p)) for record in samples)), None):
            found[field] = path
        elif field in mapping:
            present = column_names(samples)
            raise InputError(f"{name} has no column `{mapping[field]}`. {nearest(mapping[field], present)}")
    return found


def without_template(
    task: Task, found: Mapping[str, str], mapping: Mapping[str, str], has_environment: bool
) -> dict[str, str]:
    """The fields to read when the recipe has no template. It has `prompt` only if written prompts are to be used."""
    chosen = dict(found)
    if not (task.prompt_fields and all(field in found for field in task.prompt_fields)):
        return chosen | {"prompt": found.get("prompt", "prompt")} if has_environment else chosen  # a row may have none
    if "question" in mapping and "prompt" not in mapping:
        chosen.pop("prompt", None)
    return chosen


def check_found(needed: Iterable[str], found: Mapping[str, str], samples: Sequence[Any], name: str) -> None:
    for field in needed:
        if field not in found:
            or_template = ", or write a `prompt_template` that names columns" * (field in ("prompt", "question"))
            raise InputError(
                f"{name} has no column for `{field}` that holds a value. Its columns are: "
                f"{', '.join(column_names(samples))[:300]}. "
                f"Name the right one with `dataset_columns: {{{field}: COLUMN}}`{or_template}."
            )


def column_names(records: Iterable[Any]) -> list[str]:
    return list(dict.fromkeys(key for record in records for key in top_level(record)))


def top_level(record: Any) -> dict[str, Any]:
    if isinstance(record, list):
        return {str(index): value for index, value in enumerate(record)}
    return record if isinstance(record, dict) else {}


def _fits(field: str, value: Any) -> bool:
    if field == "prompt" and isinstance(value, list):
        return all(isinstance(message, dict) and {"role", "content"} <= message.keys() for message in value)
    return value is not None


def _prompt(value: Any) -> Any:
    if not isinstance(value, str) and not (isinstance(value, list) and _fits("prompt", value)):
        raise ValueError("is neither text nor a list of messages with `role` and `content`")
    return value


def _whole_number(value: Any) -> int:
    if type(value) is int and abs(value) < 10**18:
        return value
    # Not `1.000`, which is a thousand in many countries.
    spelled = re.fullmatch(r"[+-]?\d{1,18}(\.0{1,2})?|[+-]?\d(\.\d{1,18})?[eE]\+?0?\d", str(value).strip())
    if not spelled or (number := Decimal(spelled[0])) % 1:
        raise ValueError("is not a whole number")
    return int(number)


def _numbers(value: Any) -> list[int]:
    items = value if isinstance(value, list) else re.split(r"[\s,;]+", str(value).strip("[]() "))
    try:
        numbers = [_whole_number(item) for item in items]
    except ValueError:
        numbers = []
    if len(numbers) < 2 or min(numbers) < 0:
        raise ValueError("is not a list of two or more whole numbers, like [1, 2, 3] or 1 2 3")
    return numbers


def converter(field: str, path: str) -> Callable[[Any], Any]:
    """Raises ValueError with the end of a sentence that starts with the cell."""
    if field == "answer" and same_name(path, "solution"):
        return golds.from_solution
    converters: dict[str, Callable[[Any], Any]] = {
        "prompt": _prompt,
        "question": as_text,
        "answer": golds.entries,
        "nums": _numbers,
        "target": _whole_number,
    }
    return converters[field]
