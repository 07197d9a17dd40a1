"""Plain numbers, read exactly and without sympy."""

import math
import re
from fractions import Fraction
from typing import NamedTuple

from .notation import without_spacing

ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = Fraction(5, 10**7), Fraction(1, 10**4)
MAX_POWER_BITS = 100_000

_DIGITS = r"(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+"
_RATIO = rf"(?:\\frac\{{(-?(?:{_DIGITS}))\}}\{{(-?(?:{_DIGITS}))\}}|({_DIGITS})/(-?(?:{_DIGITS})))"
_EXPONENT = r"\^[{(]?([+-]?\d{1,5})[})]?"
REPEATING = re.compile(r"(\d*)\.(\d*)(?:\\(?:overline|bar|dot) ?(?:\{(\d+)\}|(\d))|\((\d+)\)$)")
POWER = re.compile(rf"(?:({_DIGITS})|\((-?(?:{_DIGITS}))\)|\({_RATIO}\)){_EXPONENT}")
_KINDS = {
    "decimal": re.compile(f"({_DIGITS})"),
    "fraction": re.compile(_RATIO),
    "mixed": re.compile(r"(\d+)(?:\\frac\{(\d+)\}\{(\d+)\}| (\d+)/(\d+))"),
    "scientific": re.compile(rf"({_DIGITS})(?:\\times|\\cdot|\*)10{_EXPONENT}"),
    "power": POWER,
}
_IN_BRACKETS = re.compile(r"^([+-]?)(?:\(([^,]*)\)|\{([^,]*)\})$")


class PlainNumber(NamedTuple):
    value: Fraction
    kind: str  # whole, or one of `_KINDS`
    numerals: tuple[Fraction, ...]  # as written, without signs
    last_place: Fraction | None = None  # what its last digit counts, if it could be a rounding
    has_point: bool = False

    @property
    def may_be_rounded(self) -> bool:
        """Whether it shows the six places that a rounded answer needs. 0.25 does not, so it means exactly 1/4."""
        return self.has_point and (self.last_place is None or self.last_place <= 2 * ABSOLUTE_TOLERANCE)


def plain_number(text: str) -> PlainNumber | None:
    """A whole number, a decimal, one fraction or mixed number, scientific notation, or one power."""
    if ", " in text or not text.isascii():  # the first is a list
        return None
    text = _IN_BRACKETS.sub(r"\1\2\3", without_spacing(text))
    sign = -1 if text.startswith("-") else 1
    text = text[1:] if text.startswith(("+", "-")) else text
    if repeating := REPEATING.fullmatch(text):
        return PlainNumber(sign * repeating_value(repeating), "decimal", (repeating_value(repeating),))
    for kind, pattern in _KINDS.items():
        if match := pattern.fullmatch(text):
            return _number_of_kind(kind, sign, match)
    return None


def _number_of_kind(kind: str, sign: int, match: re.Match[str]) -> PlainNumber | None:
    written = [numeral.replace(",", "") for numeral in match.groups() if numeral]
    value = _value(kind, *map(Fraction, written))
    if value is None:
        return None
    last_place = None
    if kind == "decimal":
        last_place = _last_place(written[0])
        kind = "whole" if value.denominator == 1 else kind
    elif kind == "scientific":
        last_place = _last_place(written[0]) * Fraction(10) ** int(written[1])
    numerals = tuple(abs(Fraction(numeral)) for numeral in written)
    return PlainNumber(sign * value, kind, numerals, last_place, has_point="." in match[0])


def _value(kind: str, first: Fraction, *rest: Fraction) -> Fraction | None:
    if kind == "power":
        base = first if len(rest) == 1 else _value("fraction", first, rest[0])
        if not base or abs(rest[-1]) * math.log2(max(abs(base.numerator), base.denominator)) > MAX_POWER_BITS:
            return None
        return base ** int(rest[-1])
    if kind == "scientific":
        return first * Fraction(10) ** int(rest[0])
    if kind == "decimal" or not rest[-1]:
        return None if rest else first
    return first / rest[0] if kind == "fraction" else first + rest[0] / rest[1]


def _last_place(digits: str) -> Fraction:
    """Zeros at the end of a whole number may stand for rounding, but for its first two digits."""
    whole, point, decimals = digits.partition(".")
    if point:
        return Fraction(1, 10 ** len(decimals))
    later_digits = whole[2:]
    trailing_zeros = len(later_digits) - len(later_digits.rstrip("0"))
    return Fraction(10**trailing_zeros)


def repeating_value(match: re.Match[str]) -> Fraction:
    fixed, period = match[2], match[3] or match[4] or match[5]
    return Fraction(f"0{match[1]}.{fixed}0") + Fraction(int(period), (10 ** len(period) - 1) * 10 ** len(fixed))


def same_number(gold: PlainNumber, answer: PlainNumber) -> bool:
    """A decimal stands for a value if it is right to six places and, so that small numbers differ, to four digits."""
    if not (gold.has_point or answer.may_be_rounded):
        return gold.value == answer.value
    tolerance = min(ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE * abs(gold.value))
    return abs(gold.value - answer.value) <= tolerance
