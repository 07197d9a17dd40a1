"""Which value a chain such as `4 + 5 = 9` or `√2 ≈ 1.41` states. A chain must not offer two answers."""

from collections.abc import Sequence
from itertools import pairwise

from ..reading import words
from ..reading.numbers import plain_number
from . import values

# A rounding to two significant digits is never further off than this. Either side of it may be taken for the answer.
CLOSE = 0.05
# A coarser rounding, such as 2.6 ≈ 3, states one value only. Past this, as in 1/2 ≈ 1, it states none.
COARSE = 0.25


def stated_values(sides: Sequence[str], has_approx: bool) -> list[str]:
    """The sides that may be compared with the gold. There are none if some step of the chain is false."""
    stated = list(sides[:1])
    for left, right in pairwise(sides):
        stated = _stated_by_step(left, right, has_approx)
        if not stated:
            break
    return stated


def _stated_by_step(left: str, right: str, has_approx: bool) -> list[str]:
    left_value, right_value = _without_unit(left), _without_unit(right)
    if values.same_value(right_value, left_value):
        is_a_decimal_expansion = has_approx and (plain_number(left_value) or plain_number(right_value))
        return [left, right] if is_a_decimal_expansion else [right]
    if not has_approx:
        return []
    return _stated_by_rounding(exact=left, rounded=right) or _stated_by_rounding(exact=right, rounded=left)


def _stated_by_rounding(exact: str, rounded: str) -> list[str]:
    exact_number, rounded_number = plain_number(_without_unit(exact)), plain_number(_without_unit(rounded))
    if rounded_number is None or rounded_number.last_place is None:
        return []
    error = values.rounding_error(rounded_number, _without_unit(exact))
    if error is None or error > (COARSE if rounded_number.last_place <= 1 else CLOSE):
        return []
    # On a task with whole answers, 104 and 100 are two guesses, however close they are.
    both_are_whole = exact_number and exact_number.value.denominator == rounded_number.value.denominator == 1
    if error <= CLOSE and not both_are_whole:
        return [exact, rounded]
    # A decimal after an exact value, as in 1/3 ≈ 0.3, only shows its size. Any other rounding is meant as the answer.
    only_shows_the_size = rounded_number.has_point and not (exact_number and exact_number.has_point)
    return [exact if only_shows_the_size else rounded]


def _without_unit(side: str) -> str:
    return words.unit(side, is_gold=False)[0]
