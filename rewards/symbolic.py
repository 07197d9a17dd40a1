"""Symbolic comparison by math-verify. It can hang or exhaust memory, so only worker processes import it."""

import re
from fractions import Fraction
from functools import lru_cache
from typing import Any

import sympy
from latex2sympy2_extended.latex2sympy2 import ConversionConfig, _Latex2Sympy
from latex2sympy2_extended.math_normalization import NormalizationConfig, normalize_latex
from math_verify import grader, verify
from math_verify.parser import should_treat_as_complex

from .notation import RELATIVE_TOLERANCE

_DIGITS = 60
_ROUGHLY = 0.05  # how far apart the sides of ≈ may be
_library_numeric_eq = grader.sympy_numeric_eq
# Without its rule for units, which drops all that follows a `\text` and many a last letter.
_NORMALIZATION = NormalizationConfig(units=False, malformed_operators=True, nits=True, boxed="none")
_REPEATING = re.compile(r"(\d*)\.(\d*)(?:\\(?:overline|bar|dot) ?(?:\{(\d+)\}|(\d))|\((\d+)\)$)")
_MIXED = re.compile(r"(?<![\w.^}])(\d+)(?: ?\\frac ?(?:\{(\d+)\}|(\d)) ?(?:\{(\d+)\}|(\d))| (\d+)/(\d+))(?![\d^])")
_TAKEN_FOR_CONSTANTS = re.compile(r"(?<!\\text\{)(?<![A-Za-z\\])[EI](?![a-z])|\\gamma(?![a-z])")  # e, i and Euler's γ
_TWO_NUMBERS = re.compile(r"(?<![\w^.])(?<!frac )\d+ \d")


class _Reader(_Latex2Sympy):
    """The LaTeX grammar alone: math-verify's reader of plain expressions goes through `eval`."""

    def convert_postfix_list(self, arr: Any, i: int = 0) -> Any:
        """A whole number multiplies what follows it. The library takes `4(7)` for a mixed number."""
        if i + 1 < len(arr) and getattr(first := self.convert_postfix(arr[i]), "is_Integer", False):
            rest = self.convert_postfix_list(arr, i + 1)
            return self.mat_mul_flat(first, rest) if getattr(rest, "is_Matrix", False) else self.mul_flat(first, rest)
        return super().convert_postfix_list(arr, i)

    def handle_gcd_lcm(self, f: str, args: Any) -> Any:
        """Of variables, the library takes that of polynomials, so that every gcd is 1."""
        if any(arg.free_symbols for arg in args):
            return sympy.Function(f)(*sorted(args, key=str))
        return super().handle_gcd_lcm(f, args)


def _repeating_as_fraction(match: re.Match[str]) -> str:
    fixed, period = match[2], match[3] or match[4] or match[5]
    value = Fraction(f"0{match[1]}.{fixed}0") + Fraction(int(period), (10 ** len(period) - 1) * 10 ** len(fixed))
    return rf"(\frac{{{value.numerator}}}{{{value.denominator}}})"


@lru_cache(maxsize=4096)
def _parse(latex: str) -> Any:
    """None if it cannot be read."""
    latex = re.sub(r"\\dot ?\{?(\d)\}?(\d*)\\dot ?\{?(\d)\}?", r"\\overline{\1\2\3}", latex)
    latex = _REPEATING.sub(_repeating_as_fraction, latex)
    latex = _MIXED.sub(lambda m: r"({}+\frac{{{}}}{{{}}})".format(*filter(None, m.groups())), latex)
    latex = re.sub(r"\\text\{([A-Za-z])\}", r" \1 ", latex).replace(r"\text{degrees}", r"^{\circ}")
    latex = re.sub(r"(?<=[A-Za-z])'+", lambda primes: f"_{{{'p' * len(primes[0])}}}", latex)  # they would be dropped
    latex = re.sub(
        r"(?<!matrix\})(?<=[\w}])\^(?:T|\\top|\{(?:T|\\top| T )\})", r"^{\\text{variableT}}", latex
    )  # so would this
    latex = _TAKEN_FOR_CONSTANTS.sub(lambda name: rf"\text{{variable{name[0][-1]}}}", latex)
    if _TWO_NUMBERS.search(latex):
        return None
    try:
        latex = normalize_latex(latex, _NORMALIZATION)
        is_real = not should_treat_as_complex(latex)
        return _Reader(None, is_real, False, config=ConversionConfig(lowercase_symbols=False)).parse(latex)
    except MemoryError:
        raise
    except Exception:  # the parser raises the base class
        return None


def is_readable(gold: str) -> bool:
    return _parse(gold) is not None


def are_equal(gold: str, answer: str) -> bool:
    expected, given = _parse(gold), _parse(answer)
    if expected is None or given is None or _differ_somewhere(expected, given):
        return False
    return verify(expected, given, timeout_seconds=None)


def are_close(one: str, other: str) -> bool:
    try:
        return abs(complex(_parse(one)) - complex(_parse(other))) <= _ROUGHLY * abs(complex(_parse(other)))
    except (TypeError, ValueError, OverflowError):
        return are_equal(one, other)


def is_less(one: str, other: str) -> bool:
    try:
        return float(_parse(one)) < float(_parse(other))
    except (TypeError, ValueError, OverflowError):
        return False


def _differ_somewhere(a: Any, b: Any) -> bool:
    """Most wrong answers are settled by their value at one point, far sooner than by `simplify`."""
    if not all(isinstance(side, sympy.Expr) and not side.is_Matrix for side in (a, b)):
        return False
    try:
        left, right = (side.evalf(20, subs=_point(a, b)) for side in (a, b))
        parts = [*(left - right).as_real_imag(), *left.as_real_imag()] if left.is_number and right.is_number else []
        sizes = [abs(sympy.Float(part)) for part in parts]
        return bool(sizes and max(sizes[:2]) > 1e-3 * max(*sizes[2:], 1))
    except (AttributeError, TypeError, ValueError, ArithmeticError):  # no number came out
        return False


def _point(a: Any, b: Any) -> dict[Any, Any]:
    """By name, since a variable is read as real in one expression and as complex in another."""
    symbols = a.free_symbols | b.free_symbols
    names = sorted({str(symbol) for symbol in symbols})
    return {symbol: sympy.Rational(17 + 6 * names.index(str(symbol)), 13) for symbol in symbols}


def _numeric_eq_at_any_scale(a: Any, b: Any, *precision: int) -> bool:
    """math-verify's tolerances are absolute, so to it all small numbers are equal. Add a relative one."""
    if a.has(sympy.sinh, sympy.cosh) != b.has(sympy.sinh, sympy.cosh):  # `simplify` does not try the exponential form
        a, b = (side.rewrite([sympy.sinh, sympy.cosh], sympy.exp).expand() for side in (a, b))
    if not _library_numeric_eq(a, b, *precision):
        return False
    scalars = all(isinstance(side, sympy.Expr) and not side.is_Matrix for side in (a, b))
    if not scalars or a.has(sympy.UnevaluatedExpr) or b.has(sympy.UnevaluatedExpr):  # the latter marks a percentage
        return True
    left, right = (side.doit().subs(_point(a, b)).evalf(_DIGITS) for side in (a, b))
    if not all(value.is_number and value.is_finite for value in (left, right)):
        return True
    rounded = a.has(sympy.Float) or b.has(sympy.Float)
    tolerance = float(RELATIVE_TOLERANCE) if rounded else 10.0 ** (10 - _DIGITS)
    return bool(abs(left - right) <= tolerance * abs(left))


def _same_relation(a: Any, b: Any, *precision: int) -> bool:
    """One is a constant multiple of the other. math-verify solves both, which can take for ever, accepts a problem
    for its solution, and takes any two that it cannot solve for equal."""
    gaps = [side.lhs - side.rhs if isinstance(side, sympy.Eq) else side.gts - side.lts for side in (a, b)]
    is_equation = isinstance(a, sympy.Eq)
    if {a.rel_op, b.rel_op} not in ({"=="}, {"<"}, {">"}, {"<", ">"}, {"<="}, {">="}, {"<=", ">="}):
        return False
    gaps = [sympy.together(gap.doit()).as_numer_denom()[0] if is_equation else gap for gap in gaps]
    ratio = sympy.cancel(sympy.nsimplify(gaps[0] / gaps[1], rational=True))
    return bool(ratio.is_number and ratio.is_finite and (ratio != 0 if is_equation else ratio > 0))


def use_relative_tolerance() -> None:
    """Replace math-verify's comparisons of numbers and of relations, also inside matrices and sets."""
    grader.sympy_numeric_eq = _numeric_eq_at_any_scale
    grader.sympy_solve_and_compare = _same_relation
