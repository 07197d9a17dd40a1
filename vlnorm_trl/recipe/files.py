"""Recipe files and command-line overrides, read without guessing types: values.py does that, knowing each key."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from .. import shipped
from ..data.encoding import GUESSED_NOTE, read_text
from ..errors import InputError

MAX_YAML_NODES = 100_000


class Unquoted(str):
    """A scalar without quotes. It may stand for a number, a truth value or nothing."""


def parse_yaml(text: str, name: str) -> Any:
    nodes = 0

    def build(node: yaml.Node) -> Any:
        nonlocal nodes
        if (nodes := nodes + 1) > MAX_YAML_NODES:
            raise RecursionError
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else Unquoted(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [build(item) for item in node.value]
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{name}, line {key.start_mark.line + 1}: put quotes around text with braces.")
            if key.value in mapping:
                raise InputError(f"{name}, line {key.start_mark.line + 1}: `{key.value}` is set twice. Keep one.")
            mapping[key.value] = build(value)
        merged = mapping.pop("<<", [])  # YAML's key for taking over an anchored mapping
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise InputError(f"{name}: `<<` takes mappings.")
            mapping = other | mapping
        return mapping

    try:
        root = yaml.compose(text, Loader=yaml.BaseLoader)
        return {} if root is None else build(root)
    except RecursionError:
        raise InputError(f"{name} is nested too deeply, or its aliases expand too far.") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{name}, line {mark.line + 1}" if mark else name
        raise InputError(
            f"{where}: not valid YAML ({getattr(error, 'problem', error)}). Indent with spaces, and put quotes around "
            "text that holds `: ` or `${env:NAME}`, or starts with a bracket."
        ) from error


def read_chain(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """A recipe's file and its keys, then those of the recipe that it `extends`, and so on."""
    chain: list[tuple[Path, dict[str, Any]]] = []
    while True:
        files = [file for file, _ in chain]
        if path.resolve() in [file.resolve() for file in files]:
            cycle = " -> ".join(file.name for file in (*files, path))
            raise InputError(f"`extends` goes in a cycle: {cycle}. Remove one of them.")
        values = _read_file(path)
        parent = values.pop("extends", None)
        chain.append((path, values))
        if parent is None:
            return chain
        if not isinstance(parent, str):
            raise InputError(f"{path}: `extends` takes one recipe's name or path.")
        path = shipped.find(parent, shipped.RECIPES, relative_to=path.parent)


def read_recipe(path: Path) -> dict[str, Any]:
    """A recipe's keys over those of the one that it `extends`. Each key replaces the parent's value entirely."""
    return {key: value for _, values in reversed(read_chain(path)) for key, value in values.items()}


def _read_file(path: Path) -> dict[str, Any]:
    text, encoding = read_text(path)
    if encoding == "cp1252":
        logging.getLogger(__name__).warning("%s: %s", path, GUESSED_NOTE)
    values = parse_yaml(text, str(path))
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold `key: value` lines.")
    return values


def parse_overrides(arguments: Sequence[str]) -> dict[str, Any]:
    """`--key value`, `--key=value`, `--key a b` for a list, and `--key` or `--no_key` for a switch."""
    given: dict[str, list[Unquoted]] = {}
    key = None
    for argument in arguments:
        if argument.startswith("--"):
            name, equals, value = argument[2:].partition("=")
            key = name.replace("-", "_")
            given[key] = [Unquoted(value)] if equals else []
        elif key is None:
            raise InputError(f"`{argument}` belongs to no key. Write overrides as `--key value`.")
        else:
            given[key].append(Unquoted(argument))
    overrides: dict[str, Any] = {}
    for key, values in given.items():
        if values:
            overrides[key] = values if len(values) > 1 else values[0]
        else:
            overrides[key.removeprefix("no_")] = Unquoted("false" if key.startswith("no_") else "true")
    return overrides
