"""Whether two expressions have the same value, by math-verify."""

import itertools
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import sympy
from math_verify import verify

from ..reading.numbers import RELATIVE_TOLERANCE, plain_number, same_number
from ..reading.structure import renamed, variables
from ..reading.trees import value_tree

_DIGITS = 60
_ANY_INTEGER, _ANY_CONSTANT = re.compile("[kmn]"), re.compile(r"[cCkK](?:_\d)?")
_NO_NUMBER = (AttributeError, TypeError, ValueError, ArithmeticError, NotImplementedError, sympy.PolynomialError)


def same_value(gold: str, answer: str) -> bool:
    if (number := plain_number(gold)) and (other := plain_number(answer)):
        return same_number(number, other)
    expected, given = value_tree(gold), value_tree(answer)
    with suppress(*_NO_NUMBER):
        if expected.is_Relational or given.is_Relational or isinstance(expected, sympy.And):
            golds, own = sympy.And.make_args(expected), sympy.And.make_args(given)
            return len(golds) == len(own) and all(any(_same_relation(a, b) for b in own) for a in golds)
        if expected.has(sympy.sinh, sympy.cosh) != given.has(sympy.sinh, sympy.cosh):  # `simplify` does not try this
            expected, given = (side.rewrite([sympy.sinh, sympy.cosh], sympy.exp).expand() for side in (expected, given))
        return not _differ_at_a_point(expected, given) and verify(expected, given, timeout_seconds=None)
    return False


def _differ_at_a_point(a: Any, b: Any) -> bool:
    """Settles most wrong answers sooner than `simplify`, and tells small numbers apart, which math-verify does not."""
    symbols = a.free_symbols | b.free_symbols  # by name, since one may be real on one side and complex on the other
    point = {one: sympy.Rational(17 + 6 * sorted(map(str, symbols)).index(str(one)), 13) for one in symbols}
    with suppress(*_NO_NUMBER):
        left, right = (side.doit().subs(point).evalf(_DIGITS, strict=True) for side in (a, b))
        tolerance = float(RELATIVE_TOLERANCE) if a.has(sympy.Float) or b.has(sympy.Float) else 10.0 ** (10 - _DIGITS)
        return bool(abs(left - right) > tolerance * abs(left))
    return False


def _same_relation(a: Any, b: Any) -> bool:
    """One is a constant multiple of the other. math-verify solves both, which can take for ever, accepts a problem
    for its solution, and takes any two that it cannot solve for equal."""
    if a.rel_op.replace(">", "<") != b.rel_op.replace(">", "<"):
        return False
    if is_equation := a.rel_op in ("==", "!="):
        gaps = [sympy.together((side.lhs - side.rhs).doit()).as_numer_denom()[0] for side in (a, b)]
    else:
        gaps = [side.gts - side.lts for side in (a, b)]
    ratio = sympy.cancel(sympy.nsimplify(gaps[0] / gaps[1], rational=True))
    return bool(ratio.is_number and ratio.is_finite and (ratio != 0 if is_equation else ratio > 0))


def is_a_rounding(rounded: str, exact: str) -> bool:
    """To the digits that it shows."""
    with suppress(*_NO_NUMBER):
        if (number := plain_number(rounded)) and number.last_place:
            return bool(abs(value_tree(exact).doit() - number.value).evalf(30) <= number.last_place * 0.5000001)
    return False


def is_less(one: str, other: str) -> bool:
    with suppress(*_NO_NUMBER):
        return float(value_tree(one)) < float(value_tree(other))
    return False


def with_free_names_matched(gold: str, answer: str, given_names: Collection[str]) -> Iterator[str]:
    """The answer, then each way to give it the gold's names for an arbitrary integer, which stands alone, or for
    arbitrary constants, which stand beside a variable. Both enter linearly, and the prompt does not name them."""
    yield answer
    kind = _ANY_INTEGER if len(variables(gold)) == 1 else _ANY_CONSTANT
    golds, own = (sorted(filter(kind.fullmatch, variables(text) - {*given_names})) for text in (gold, answer))
    with suppress(*_NO_NUMBER):
        symbols = [symbol for symbol in value_tree(gold).free_symbols if variables(str(symbol)) <= {*golds}]
        if 0 < len(golds) == len(own) <= 3 and not any(value_tree(gold).diff(one).has(*symbols) for one in symbols):
            yield from (renamed(answer, dict(zip(own, order, strict=True))) for order in itertools.permutations(golds))
