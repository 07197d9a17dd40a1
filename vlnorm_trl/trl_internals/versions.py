"""All that differs between the supported versions of transformers, 5.19 to 5.27."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from transformers import TrainingArguments

# The keyword under which `generate` hands a model its key-value cache.
CACHE_KEYWORDS = ("cache", "past_key_values")

_KNOWN_ARGUMENTS = {field.name for field in dataclasses.fields(TrainingArguments)}
_OLD_NAMES = {
    f"activation_checkpointing{ending}": f"gradient_checkpointing{ending}"
    for ending in ("", "_kwargs")
    if f"activation_checkpointing{ending}" not in _KNOWN_ARGUMENTS
}


def with_installed_names(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Training arguments under the names that the installed transformers knows."""
    return {_OLD_NAMES.get(key, key): value for key, value in settings.items()}


def with_current_names(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse, for storing: a recipe reads the same whichever version wrote it."""
    return {key.replace("gradient_checkpointing", "activation_checkpointing"): v for key, v in settings.items()}
