"""The one check of what a reward returns, be it a function, a coroutine, an environment or a model."""

import math
from collections.abc import Iterable, Mapping, Set
from typing import Any

import torch

from ..errors import InputError

_LARGEST = torch.finfo(torch.float32).max


def checked_values(name: str, rewards: Any, expected: int) -> list[Any]:
    # A dict or a set would be read by its keys, in an order that is not the completions'.
    is_a_sequence = isinstance(rewards, Iterable) and not isinstance(rewards, Mapping | Set | str | bytes)
    values = list(rewards) if is_a_sequence and getattr(rewards, "ndim", 1) > 0 else None
    if values is None or len(values) != expected:
        got = f"{rewards!r:.80}" if values is None else f"{len(values)} values"
        raise InputError(
            f"The reward `{name}` returned {got} for {expected} completions. Return a list with one number for each."
        )
    for index, reward in enumerate(values):
        if reward is not None and not (hasattr(reward, "__float__") and math.fabs(reward) <= _LARGEST):
            raise InputError(
                f"The reward `{name}` returned {reward!r:.80} for completion {index}. "
                "Return a finite number, or None where the reward does not apply."
            )
    return values
