"""Whether a method is still the library's own, however a user may have put theirs in."""

from collections.abc import Collection, Iterable
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import Any

import torch
import transformers
import trl

_LIBRARIES = tuple(
    Path(file).parent for file in (Path(__file__).parent, torch.__file__, transformers.__file__, trl.__file__)
)


def replaced_method(target: object, names: Iterable[str], known_classes: Collection[type]) -> str | None:
    """The first of `names` that is set on the instance, defined by any other class, or patched into a known one."""
    for name in names:
        owners = [cls for cls in type(target).__mro__ if name in vars(cls)]
        if name in vars(target) or not all(
            cls in known_classes and is_the_librarys(vars(cls)[name], name) for cls in owners
        ):
            return name
    return None


def is_the_librarys(function: Any, name: str) -> bool:
    """By where the code of each layer of wrapping stands, since `functools.wraps` copies names and modules."""
    function = getattr(function, "__func__", function)
    code = getattr(function, "__code__", None)
    if not isinstance(code, CodeType) or not _in_a_library(code.co_filename):
        return False
    return is_the_librarys(function.__wrapped__, name) if hasattr(function, "__wrapped__") else code.co_name == name


@lru_cache
def _in_a_library(file: str) -> bool:
    return (
        any(Path(file).is_relative_to(folder) for folder in _LIBRARIES) and "experimental" not in Path(file).parts[-4:]
    )


def runs_as_shipped(trainer: object, name: str) -> bool:
    """Whether no code of a user's takes part in this method of a trainer."""
    return not replaced_method(trainer, [name], type(trainer).__mro__)
