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
            written = [numeral.replace(",", "") for numeral in match.groups() if numeral]
            if (value := _value(kind, *map(Fraction, written))) is None:
                return None
            scale = Fraction(10) ** int(written[1]) if kind == "scientific" else 1
            place = scale * _last_place(written[0]) if kind in ("decimal", "scientific") else None
            kind = "whole" if kind == "decimal" and value.denominator == 1 else kind
            return PlainNumber(sign * value, kind, tuple(abs(Fraction(n)) for n in written), place, "." in text)
    return None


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
    return Fraction(1, 10 ** len(decimals)) if point else Fraction(10 ** (len(whole[2:]) - len(whole[2:].rstrip("0"))))


def repeating_value(match: re.Match[str]) -> Fraction:
    fixed, period = match[2], match[3] or match[4] or match[5]
    return Fraction(f"0{match[1]}.{fixed}0") + Fraction(int(period), (10 ** len(period) - 1) * 10 ** len(fixed))


def same_number(gold: PlainNumber, answer: PlainNumber) -> bool:
    """A decimal stands for a value if it is right to six places and, so that small numbers differ, to four digits."""
    tolerance = min(ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE * abs(gold.value))
    return abs(gold.value - answer.value) <= (tolerance if gold.has_point or answer.has_point else 0)
