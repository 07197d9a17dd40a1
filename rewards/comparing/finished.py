"""How finished an answer of the right value is. The rules look at what was written, before anything is worked out."""

import math
from collections.abc import Collection
from typing import Any

import sympy
from sympy.functions.elementary.trigonometric import InverseTrigonometricFunction, TrigonometricFunction

from ..reading.numbers import PlainNumber, plain_number
from ..reading.trees import Numeral, written_tree

# The kinds of number that leave nothing to work out.
EVERYDAY_KINDS = frozenset({"whole", "decimal", "fraction", "mixed"})

_ARITHMETIC = (sympy.Atom, sympy.Add, sympy.Mul, sympy.Pow, sympy.exp, sympy.sinh, sympy.cosh, sympy.Rel, sympy.And)
# Within a family, one is another's spelling.
_FAMILIES = ((TrigonometricFunction, InverseTrigonometricFunction), (sympy.binomial, sympy.factorial, sympy.gamma))
_MATRIX = sympy.Function("matrix")


def is_as_finished(gold: str, answer: str) -> bool:
    """A plain number for a plain number. Otherwise no kind of operation, and no more sums or products of numerals,
    than the gold has left undone."""
    if plain_number(gold):
        return plain_number(answer) is not None
    if (expected := written_tree(gold)) is None or (given := written_tree(answer)) is None:
        return False
    return _operations(given) <= _operations(expected) and _arithmetic_left(given) <= _arithmetic_left(expected)


def has_the_golds_form(gold: str, answer: str) -> bool:
    """Both are written in the same way, but for the order of terms and factors."""
    expected, given = plain_number(gold), plain_number(answer)
    if expected and given:
        return (expected.kind, expected.numerals) == (given.kind, given.numerals)
    gold_tree, answer_tree = written_tree(gold), written_tree(answer)
    return gold_tree is not None and answer_tree is not None and _form(gold_tree) == _form(answer_tree)


def is_finished_number(gold: str, answer: str, allowed_kinds: Collection[str], required_kinds: Collection[str]) -> bool:
    """The answer has the gold's form, or is a reduced number of an allowed kind.

    No other kind will do if the gold's is among `required_kinds`.
    """
    expected, given = plain_number(gold), plain_number(answer)
    if (
        expected
        and given
        and given.kind in allowed_kinds
        and expected.kind not in required_kinds
        and _is_reduced(given)
    ):
        return True
    return has_the_golds_form(gold, answer)


def _is_reduced(number: PlainNumber) -> bool:
    if number.kind not in ("fraction", "mixed"):
        return True
    *_, numerator, denominator = number.numerals
    return denominator == number.value.denominator and (number.kind == "fraction" or numerator < denominator)


def _operations(tree: Any) -> set[Any]:
    found: set[Any] = set()
    for node in sympy.preorder_traversal(tree):
        matrices = sum(part.has(_MATRIX) for part in node.args)
        if matrices > (1 if node.is_Mul or node.is_Relational else 0):
            found.add("an operation on matrices")
        elif not isinstance(node, _ARITHMETIC):
            found.add(next((family for family in _FAMILIES if isinstance(node, family)), type(node).__name__))
    return found


def _arithmetic_left(node: Any) -> int:
    """How many sums and products of numerals are still to be worked out."""
    if node.is_Add:
        numeric_terms = sum(map(_is_made_of_numerals, node.args))
        return max(0, numeric_terms - 1) + sum(map(_arithmetic_left, node.args))
    _, tops, bottoms = _factors(node)
    if tops == [node]:
        return sum(map(_arithmetic_left, node.args))
    products = max(0, _count_numerals(tops) - 1) + max(0, _count_numerals(bottoms) - 1)
    return products + sum(map(_arithmetic_left, (*tops, *bottoms)))


def _count_numerals(factors: list[Any]) -> int:
    return sum(type(factor) is Numeral for factor in factors)


def _is_made_of_numerals(term: Any) -> bool:
    _, tops, bottoms = _factors(term)
    return _count_numerals(tops + bottoms) == len(tops + bottoms)


def _factors(node: Any) -> tuple[int, list[Any], list[Any]]:
    """A product's sign, and the factors other than 1 above and below its fraction bar."""
    if node.is_Rational:  # not written: a minus sign, or a root's exponent
        tops, bottoms = ([Numeral(str(n))] if n != 1 else [] for n in (abs(node.p), node.q))
        return -1 if node < 0 else 1, tops, bottoms
    if node.is_Pow and node.exp == -1:
        sign, tops, bottoms = _factors(node.base)
        return sign, bottoms, tops
    if node.is_Mul:
        signs, above, below = zip(*map(_factors, node.args), strict=True)
        return math.prod(signs), sum(above, []), sum(below, [])  # noqa: RUF017
    return 1, [] if node == Numeral("1") else [node], []


def _form(node: Any) -> str:
    """A text that two expressions share if they differ only in the order of terms and factors."""
    sign, tops, bottoms = _factors(node)
    if (sign, len(tops), bottoms) != (1, 1, []):
        return f"{sign}({' '.join(sorted(map(_form, tops)))})/({' '.join(sorted(map(_form, bottoms)))})"
    node = tops[0].reversed if isinstance(tops[0], sympy.GreaterThan | sympy.StrictGreaterThan) else tops[0]
    name, parts = ("Pow", (sympy.E, *node.args)) if isinstance(node, sympy.exp) else (type(node).__name__, node.args)
    forms = sorted(map(_form, parts)) if node.is_Add or node.is_Equality else map(_form, parts)
    return f"{name}({' '.join(forms)})" if parts else str(node)
