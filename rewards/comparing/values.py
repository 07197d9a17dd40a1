"""Whether two expressions have the same value, by math-verify."""

import itertools
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import sympy
from math_verify import verify

from ..reading.numbers import RELATIVE_TOLERANCE, PlainNumber, plain_number, same_number
from ..reading.structure import renamed, variables
from ..reading.trees import value_tree

_DIGITS = 60
# How far two exact values are followed in search of a difference. Special functions such as Γ are too slow for that.
_MAX_DIGITS, _MAX_DIGITS_OF_SPECIAL_FUNCTIONS = 1000, 100
_ANY_INTEGER, _ANY_CONSTANT = re.compile("[kmn]"), re.compile(r"[cCkK](?:_\d)?")
_MIRRORED = str.maketrans("<>", "><")
_NO_NUMBER = (AttributeError, TypeError, ValueError, ArithmeticError, NotImplementedError, sympy.PolynomialError)


def same_value(gold: str, answer: str) -> bool:
    gold_number, answer_number = plain_number(gold), plain_number(answer)
    if gold_number and answer_number:
        return same_number(gold_number, answer_number)
    expected, given = value_tree(gold), value_tree(answer)
    with suppress(*_NO_NUMBER):
        if answer_number and answer_number.has_point and not (answer_number.may_be_rounded or "." in gold):
            given = sympy.Rational(answer_number.value)
        if expected.is_Relational or given.is_Relational or isinstance(expected, sympy.And):
            return _same_relations(expected, given)
        return _same_expression(expected, given)
    return False


def _same_expression(expected: Any, given: Any) -> bool:
    if expected.has(sympy.sinh, sympy.cosh) != given.has(sympy.sinh, sympy.cosh):  # `simplify` does not try this
        expected, given = (side.rewrite([sympy.sinh, sympy.cosh], sympy.exp).expand() for side in (expected, given))
    return not _differ_at_a_point(expected, given) and verify(expected, given, timeout_seconds=None)


def _differ_at_a_point(a: Any, b: Any) -> bool:
    """Settles most wrong answers sooner than `simplify`, and sees small differences, which math-verify does not."""
    symbols = a.free_symbols | b.free_symbols
    names = sorted(map(str, symbols))  # by name, since a symbol may be real on one side and complex on the other
    point = {symbol: sympy.Rational(17 + 6 * names.index(str(symbol)), 13) for symbol in symbols}
    with suppress(*_NO_NUMBER):
        exact_a, exact_b = a.doit().subs(point), b.doit().subs(point)
        if not (a.has(sympy.Float) or b.has(sympy.Float)):
            return _is_not_zero(exact_a - exact_b)
        left, right = exact_a.evalf(_DIGITS, strict=True), exact_b.evalf(_DIGITS, strict=True)
        return bool(abs(left - right) > float(RELATIVE_TOLERANCE) * abs(left))
    return False


def _is_not_zero(difference: Any) -> bool:
    """sympy adds digits until some of them do not cancel, and raises an ArithmeticError if all do.

    A rounding error can pass for a result, but it does not stay the same at another precision.
    """
    functions = difference.atoms(sympy.Function)
    is_elementary = all(type(call).__module__.startswith("sympy.functions.elementary") for call in functions)
    max_digits = _MAX_DIGITS if is_elementary else _MAX_DIGITS_OF_SPECIAL_FUNCTIONS
    rough, fine = (difference.evalf(digits, maxn=max_digits, strict=True) for digits in (15, _DIGITS))
    return bool(abs(rough - fine) < abs(fine) / 1000)


def _same_relations(expected: Any, given: Any) -> bool:
    """A chain such as `a < b < c` is read as several relations. It must put the same values in the same order."""
    gold_links, answer_links = sympy.And.make_args(expected), sympy.And.make_args(given)
    if len(gold_links) != len(answer_links):
        return False
    # Without a variable, every true inequality is a multiple of every other.
    is_an_ordering = len(gold_links) > 1 or not expected.free_symbols
    same = _same_sides if is_an_ordering else _same_relation
    all_are_given = all(any(same(link, other) for other in answer_links) for link in gold_links)
    return all_are_given and all(any(same(link, other) for link in gold_links) for other in answer_links)


def _same_sides(a: Any, b: Any) -> bool:
    spellings = [(b.rel_op, b.lhs, b.rhs), (b.rel_op.translate(_MIRRORED), b.rhs, b.lhs)]
    return any(
        sign == a.rel_op and _same_expression(a.lhs, left) and _same_expression(a.rhs, right)
        for sign, left, right in spellings
    )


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


def rounding_error(rounded: PlainNumber, exact: str) -> float | None:
    """As a share of the larger of the two. None if `rounded` is not `exact` to the digits that it shows."""
    with suppress(*_NO_NUMBER):
        number = plain_number(exact)
        value = sympy.Rational(number.value) if number else value_tree(exact).doit()
        error = abs(value - rounded.value).evalf(30)
        if rounded.last_place and error <= sympy.Rational(rounded.last_place) * 0.5000001:
            return float(error / max(abs(value).evalf(30), abs(sympy.Rational(rounded.value))))
    return None


def is_less(one: str, other: str) -> bool:
    with suppress(*_NO_NUMBER):
        return float(value_tree(one)) < float(value_tree(other))
    return False


def with_free_names_matched(gold: str, answer: str, given_names: Collection[str]) -> Iterator[str]:
    """The answer, then each way to give it the gold's names for an arbitrary integer, which stands alone, or for
    arbitrary constants, which stand beside a variable. Both enter linearly, and the prompt does not name them."""
    yield answer
    kind = _ANY_INTEGER if len(variables(gold)) == 1 else _ANY_CONSTANT
    gold_names = sorted(filter(kind.fullmatch, variables(gold) - set(given_names)))
    answer_names = sorted(filter(kind.fullmatch, variables(answer) - set(given_names)))
    if not 0 < len(gold_names) == len(answer_names) <= 3:
        return
    with suppress(*_NO_NUMBER):
        tree = value_tree(gold)
        symbols = [symbol for symbol in tree.free_symbols if variables(str(symbol)) <= set(gold_names)]
        enter_linearly = not any(tree.diff(symbol).has(*symbols) for symbol in symbols)
        if enter_linearly:
            for order in itertools.permutations(gold_names):
                yield renamed(answer, dict(zip(answer_names, order, strict=True)))
