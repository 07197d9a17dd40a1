"""How finished an answer of the right value is. The rules look at what was written, before anything is worked out."""

import math
from collections.abc import Collection
from typing import Any

import sympy
from sympy.functions.elementary.trigonometric import InverseTrigonometricFunction, TrigonometricFunction

from ..reading.numbers import plain_number
from ..reading.trees import Numeral, written_tree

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


def has_the_golds_form(gold: str, answer: str, ruled_out: Collection[str] | None = None) -> bool:
    """The same up to order. If `ruled_out` names the kinds of number that a prompt holds, a decimal or a reduced
    fraction of another kind may stand for one of those."""
    expected, given = plain_number(gold), plain_number(answer)
    if expected and given:
        is_reduced = given.kind != "fraction" or given.numerals[1] == given.value.denominator
        stands_in = {expected.kind, given.kind} <= {"whole", "decimal", "fraction"} and is_reduced
        is_same = (expected.kind, expected.numerals) == (given.kind, given.numerals)
        return is_same or (stands_in and ruled_out is not None and given.kind not in ruled_out)
    trees = written_tree(gold), written_tree(answer)
    return None not in trees and _form(trees[0]) == _form(trees[1])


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
    if node.is_Add:
        numbers = sum(all(type(one) is Numeral for one in up + down) for _, up, down in map(_factors, node.args))
        return max(0, numbers - 1) + sum(map(_arithmetic_left, node.args))
    _, tops, bottoms = _factors(node)
    if tops == [node]:
        return sum(map(_arithmetic_left, node.args))
    products = sum(max(0, sum(type(one) is Numeral for one in side) - 1) for side in (tops, bottoms))
    return products + sum(map(_arithmetic_left, (*tops, *bottoms)))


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
    sign, tops, bottoms = _factors(node)
    if (sign, len(tops), bottoms) != (1, 1, []):
        return f"{sign}({' '.join(sorted(map(_form, tops)))})/({' '.join(sorted(map(_form, bottoms)))})"
    node = tops[0].reversed if isinstance(tops[0], sympy.GreaterThan | sympy.StrictGreaterThan) else tops[0]
    name, parts = ("Pow", (sympy.E, *node.args)) if isinstance(node, sympy.exp) else (type(node).__name__, node.args)
    forms = sorted(map(_form, parts)) if node.is_Add or node.is_Equality else map(_form, parts)
    return f"{name}({' '.join(forms)})" if parts else str(node)
