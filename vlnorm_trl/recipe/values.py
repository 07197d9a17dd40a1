"""Give each value of a recipe the type of its key, so that `1e-6`, `no` and `none` mean what the user meant."""

import contextlib
import dataclasses
import enum
import math
import re
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any

from ..config import check_loss_type
from ..credentials import redacted
from ..errors import InputError, check_choice, nearest
from .files import Unquoted, parse_yaml

_NOTHING = ("", "~", "null", "none")
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
# For these keys "off" is a word, spelled in one way only.
_OFF_WORDS = {
    "scale_rewards": "none",
    "report_to": "none",
    **dict.fromkeys(("eval_strategy", "save_strategy", "logging_strategy"), "no"),
}
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", list: "a list", dict: "a mapping"}


def typed_values(values: Mapping[str, Any], schemas: Iterable[type], problems: Iterable[str] = ()) -> dict[str, Any]:
    """All that is wrong, with `problems`, is named in one error."""
    hints, choices = {"env": dict}, {}
    for schema in schemas:
        schema_hints = typing.get_type_hints(schema)
        for field in dataclasses.fields(schema):
            if field.init:
                hints[field.name], choices[field.name] = schema_hints[field.name], field.metadata.get("choices")
    typed, problems = {}, list(problems)
    for key, value in values.items():
        try:
            if key not in hints:
                raise InputError(f"`{key}` is not a recipe key. {nearest(key, hints, 0.8)}")
            typed[key] = _convert(key, value, hints[key])
            if isinstance(typed[key], str) and (allowed := choices.get(key)):
                check_choice(key, typed[key], map(str, allowed))
            if key == "loss_type":
                check_loss_type(typed[key])
        except InputError as error:
            problems.append(str(error))
    if problems:
        heading = [f"{len(problems)} settings cannot be used. Change or remove them:"] if len(problems) > 1 else []
        raise InputError("\n  ".join([*heading, *(problem.strip() for problem in problems)]))
    return typed


def _convert(key: str, value: Any, hint: Any) -> Any:
    members = typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
    options = {typing.get_origin(member) or member: member for member in members}
    if isinstance(value, str):
        return _convert_text(key, value, options)
    if isinstance(value, list) and list in options:
        (item_type,) = typing.get_args(options[list]) or (str,)
        return [_convert(key, item, item_type) for item in value]
    if isinstance(value, dict) and key == "datasets":
        return {name: _untyped(item, keep_text=name != "fraction") for name, item in value.items()}
    if isinstance(value, dict) and dict in options:
        # Paths and column names stay text, whatever they look like.
        return _untyped(value, keep_text=key in ("env", "dataset_columns", "eval_datasets", "prompt_template"))
    if isinstance(value, dict) and list in options and key in ("reward_funcs", "callbacks", "tools"):
        return _convert(key, [value], hint)
    if isinstance(value, list | dict):
        raise _wrong_type(key, value, options)
    return value


def _convert_text(key: str, text: str, options: dict[Any, Any]) -> Any:
    word = text.strip().lower()
    if key in _OFF_WORDS and (word in _NOTHING or _TRUTH.get(word) is False):
        return _OFF_WORDS[key]
    if key == "scale_rewards" and _TRUTH.get(word):
        return "group"
    if types.NoneType in options and isinstance(text, Unquoted) and word in _NOTHING:
        return None
    if bool in options and (word in _TRUTH or word in ("0", "1")):
        return _TRUTH.get(word, word == "1")
    if (number := _number(word)) is not None:
        if int in options and number == int(number):
            return int(number)
        if float in options:
            return number
    if key == "prompt_template" and not re.match(r"\[\s*\{\s*[\"']?(role|content)[\"']?\s*:", word):
        return str(text)  # which may begin with a bracket, as `[INST]` does
    if (dict in options and word.startswith("{")) or (list in options and word.startswith("[")):
        container = dict if word.startswith("{") else list
        return _convert(key, parse_yaml(text, f"`{key}`"), options[container])
    if typing.get_args(options.get(typing.Literal)) == (False,):  # a name, or false for none: `trackio_static_space_id`
        return False if _TRUTH.get(word) is False else str(text)
    for kind, member in options.items():
        if kind is typing.Literal or (isinstance(kind, type) and issubclass(kind, enum.Enum)):
            check_choice(key, str(text), typing.get_args(member) or [choice.value for choice in member])
            return str(text)
    if str in options:
        return str(text)
    if list in options:
        return _convert(key, [text], options[list])
    raise _wrong_type(key, text, options)


def _number(word: str) -> float | None:
    with contextlib.suppress(ValueError):
        number = int(word) if re.fullmatch(r"[+-]?[\d_]{1,30}", word) else float(word)
        return number if math.isfinite(number) else None
    return None


def _untyped(value: Any, keep_text: bool) -> Any:
    """Inside a mapping no type is declared, so the spelling decides."""
    if isinstance(value, dict):
        return {key: _untyped(item, keep_text) for key, item in value.items()}
    if isinstance(value, list):
        return [_untyped(item, keep_text) for item in value]
    if not isinstance(value, Unquoted):
        return value
    word = value.lower()
    if word in _NOTHING and not (keep_text and word == "none"):
        return None
    if keep_text:
        return str(value)
    number = _number(word)
    return _TRUTH.get(word, str(value) if number is None else number)


def _wrong_type(key: str, value: Any, options: dict[Any, Any]) -> InputError:
    expected = " or ".join(_TYPE_NAMES[kind] for kind in options if kind in _TYPE_NAMES) or "text, in quotes"
    shown = redacted({key: value})[key]
    return InputError(f"`{key}` is {shown!r:.80}, but must be {expected}.")
