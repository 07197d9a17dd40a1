"""Values that a recipe takes from the environment, as `${env:NAME}`, and values that a stored recipe has withheld."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..credentials import WITHHELD, FromEnvironment, redacted_text, secrets_in
from ..errors import InputError

REFERENCE = re.compile(r"\$\{env:(\w+)\}")
# These libraries have logins of their own, and say so themselves when one is missing.
_OF_LIBRARIES = ("HF_", "HUGGING", "WANDB_", "COMET_", "MLFLOW_", "NEPTUNE_", "CLEARML_", "SWANLAB_", "TRACKIO_")


def texts_in(value: Any, place: str) -> Iterator[tuple[str, str]]:
    """Each text at any depth, with its place, such as `reward_funcs[0].args.api_key`."""
    if isinstance(value, str):
        yield place, value
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from texts_in(item, f"{place}.{key}")
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from texts_in(item, f"{place}[{index}]")


def references_in(values: Mapping[str, Any]) -> list[str]:
    """The places that take a value from the environment."""
    texts = (pair for key, value in values.items() for pair in texts_in(value, key))
    return [place for place, text in texts if REFERENCE.search(text)]


def filled_in(values: Mapping[str, Any], unused_keys: set[str], runs_own_code: bool) -> dict[str, Any]:
    """`values` with each reference replaced. Stops if a value is missing, unless it is under one of `unused_keys`."""
    values = dict(values)
    if values.get("env"):
        values["env"] = _with_withheld_variables(values["env"], runs_own_code)
    missing = {key: list(_missing_values(value, key)) for key, value in values.items()}
    if problems := [problem for key in values if key not in unused_keys for problem in missing[key]]:
        raise InputError("\n".join(problems))
    return {key: _expanded(value) for key, value in values.items() if not missing[key]}


def redact_log(log: Path, values: Mapping[str, Any]) -> None:
    """Take a recipe's secrets out of a finished process's log. A traceback may show a URL or a key."""
    if not log.exists():
        return
    names = [name for _, text in texts_in(values, "") for name in REFERENCE.findall(text)]
    from_environment = {"secrets": [os.environ.get(name) for name in names]}
    text = log.read_text(encoding="utf-8", errors="replace")
    if (clean := redacted_text(text, secrets_in(values) + secrets_in(from_environment))) != text:
        log.write_text(clean, encoding="utf-8")


def _with_withheld_variables(variables: Mapping[str, Any], runs_own_code: bool) -> dict[str, Any]:
    """A withheld variable must now come from the environment, if the user's code may read it."""
    kept = {}
    for name, value in variables.items():
        is_withheld = WITHHELD in str(value)
        is_needed = runs_own_code and not name.startswith(_OF_LIBRARIES)
        if not is_withheld or (is_needed and name not in os.environ):
            kept[name] = value
    return kept


def _missing_values(value: Any, key: str) -> Iterator[str]:
    for place, text in texts_in(value, key):
        if WITHHELD in text and key == "env":
            name = place.removeprefix("env.")
            yield f"The variable {name} is a secret, so the stored recipe withholds it. Set it in the environment."
        elif WITHHELD in text:
            yield (
                f"`{place}` holds a secret, so the stored recipe withholds it. Pass the original recipe as `--config`, "
                f'or give `--{key}` again. A secret written as "${{env:NAME}}" is read from the environment each time.'
            )
        for name in REFERENCE.findall(text):
            if name not in os.environ:
                yield f"`{place}` takes its value from the environment variable {name}, which is not set."


def _expanded(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _expanded(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_expanded(item) for item in value]
    if not (isinstance(value, str) and REFERENCE.search(value)):
        return value
    text = FromEnvironment(REFERENCE.sub(lambda reference: os.environ[reference[1]], value))
    text.as_written = str(value)
    return text
