"""How many prompts a round of dynamic sampling draws."""

import math
from collections.abc import Sequence

Count = Sequence[int]  # informative groups, of so many drawn

REMEMBERED_BATCHES = 6
# Standard deviations of headroom. A first round that falls short costs a small second one, which should not.
FIRST_MARGIN, LATER_MARGIN = 0.9, 2.0
LARGEST_ROUND = 4  # batches' worth, in case the rate has jumped


def round_size(wanted: int, so_far: Count, history: Sequence[Count]) -> int:
    """Groups to draw. `so_far` is from this batch's earlier rounds, `history` from earlier batches, oldest first."""
    found, drawn = so_far
    if drawn:
        # This batch's own count leads, so that a jump in the rate costs one round.
        last = history[-1] if history else (0, 0)
        rate = (found + 0.5 + last[0] / 4) / (drawn + 1 + last[1] / 4)
    elif history:
        rate = _next_rate(history)
    else:
        return wanted  # all of these are needed, whatever the rate
    missing = wanted - found
    headroom = (LATER_MARGIN if drawn else FIRST_MARGIN) * math.sqrt(missing * (1 - rate))
    return min(LARGEST_ROUND * wanted, max(missing, round((missing + headroom) / rate)))


def _next_rate(history: Sequence[Count]) -> float:
    """A mean that favours recent batches. It lags behind a drift, so the recent trend is added, and a falling
    one twice: too high a guess costs a round, and too low a one only a few groups.
    """
    rates = [found / drawn for found, drawn in history]
    weights = [drawn * 0.5**age for age, (_, drawn) in enumerate(reversed(history))][::-1]
    level = sum(rate * weight for rate, weight in zip(rates, weights, strict=True)) / sum(weights)
    half = len(rates) // 2
    trend = (sum(rates[-half:]) - sum(rates[:half])) / half / (len(rates) - half) if half > 1 else 0.0
    return min(1.0, max(level + (2 if trend < 0 else 1) * trend, level / 2, 1e-3))


def steady_size(wanted: int, history: Sequence[Count]) -> int:
    """Groups to draw in a round of partial rollouts. It needs no headroom: what one batch leaves, the next takes."""
    rate = (sum(found for found, _ in history) + 1) / (sum(drawn for _, drawn in history) + 2)
    return min(LARGEST_ROUND * wanted, math.ceil(wanted / rate))
