"""The 95% intervals of `vlnorm variance`.

Each prompt's responses are dealt into blocks. A quantity is estimated with all blocks, and then again without each
one. The functions here take those `1 + BLOCKS` estimates, in that order.
"""

import math

import torch
from scipy import stats

BLOCKS = 16

Interval = dict[str, float]  # "value", "low" and "high"


def block_numbers(responses: int) -> torch.Tensor:
    """The block of each of a prompt's responses."""
    return torch.arange(responses) % BLOCKS


def margin(estimates: torch.Tensor) -> float:
    """Half the width of the interval."""
    standard_error = math.sqrt((BLOCKS - 1) * estimates[1:].var(correction=0))
    return float(stats.t.ppf(0.975, BLOCKS - 1)) * standard_error


def interval(estimates: torch.Tensor) -> Interval | None:
    """None if the quantity is undefined, with all blocks or without one."""
    if not estimates.isfinite().all():
        return None
    value, half_width = float(estimates[0]), margin(estimates)
    return {"value": value, "low": value - half_width, "high": value + half_width}
