"""Symbolic comparison by math-verify. It can hang or exhaust memory, so only worker processes import it."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import sympy
from latex2sympy2_extended.math_normalization import units_regex
from math_verify import LatexExtractionConfig, grader, parse, verify

from .notation import RELATIVE_TOLERANCE

_DIGITS = 60
_library_numeric_eq = grader.sympy_numeric_eq


@lru_cache(maxsize=4096)
def _parse(latex: str, drop_units: bool = True) -> list[Any]:
    # Boxed, so that it is read whole. The LaTeX grammar alone: the plain-expression reader goes through `eval`.
    config = LatexExtractionConfig(boxed_match_priority=0)
    config = replace(config, normalization_config=replace(config.normalization_config, units=drop_units))
    return parse(rf"\boxed{{{latex}}}", [config], extraction_mode="first_match", parsing_timeout=None)


def is_readable(gold: str) -> bool:
    return any(not isinstance(reading, str) for reading in _parse(gold))


def are_equal(gold: str, answer: str) -> bool:
    if verify(_parse(gold), _parse(answer), timeout_seconds=None):
        return True
    # The `m` that ends `\frac{37}{4}m` was taken for metres. It may be a variable.
    lost_a_unit = any(units_regex.search(side) for side in (gold, answer))
    return lost_a_unit and verify(_parse(gold, False), _parse(answer, False), timeout_seconds=None)


def _numeric_eq_at_any_scale(a: Any, b: Any, *precision: int) -> bool:
    """math-verify's tolerances are absolute, so to it all small numbers are equal. Add a relative one."""
    if a.has(sympy.sinh, sympy.cosh) != b.has(sympy.sinh, sympy.cosh):  # `simplify` does not try the exponential form
        a, b = (side.rewrite([sympy.sinh, sympy.cosh], sympy.exp).expand() for side in (a, b))
    if not _library_numeric_eq(a, b, *precision):
        return False
    scalars = all(isinstance(side, sympy.Expr) and not side.is_Matrix for side in (a, b))
    if not scalars or a.has(sympy.UnevaluatedExpr) or b.has(sympy.UnevaluatedExpr):  # the latter marks a percentage
        return True
    symbols = sorted(a.free_symbols | b.free_symbols, key=str)
    point = {symbol: sympy.Rational(17 + 6 * index, 13) for index, symbol in enumerate(symbols)}
    left, right = (side.doit().subs(point).evalf(_DIGITS) for side in (a, b))
    if not all(value.is_number and value.is_finite for value in (left, right)):
        return True
    rounded = a.has(sympy.Float) or b.has(sympy.Float)
    tolerance = float(RELATIVE_TOLERANCE) if rounded else 10.0 ** (10 - _DIGITS)
    return bool(abs(left - right) <= tolerance * abs(left))


def use_relative_tolerance() -> None:
    """Replace math-verify's comparison of numbers, which also reaches those inside tuples, sets and equations."""
    grader.sympy_numeric_eq = _numeric_eq_at_any_scale
