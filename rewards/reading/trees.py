"""From normalized LaTeX to sympy's trees, by the grammar alone: math-verify's other reader goes through `eval`."""

import re
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any

import sympy
from latex2sympy2_extended.latex2sympy2 import ConversionConfig, _Latex2Sympy
from latex2sympy2_extended.math_normalization import NormalizationConfig, normalize_latex
from math_verify.parser import should_treat_as_complex

from .numbers import REPEATING, repeating_value

# Without its rule for units, which drops all that follows a `\text` and many a last letter.
_NORMALIZATION = NormalizationConfig(units=False, malformed_operators=True, nits=True, boxed="none")
_MIXED = re.compile(r"(?<![\w.^}])(\d+)(?: ?\\frac\{(\d+)\}\{0*([1-9]\d*)\}| (\d+)/([1-9]\d*))(?![\d^])")
_UPRIGHT_LETTER = re.compile(r"\\text\{([A-Za-z])\}")
# The library would drop the first two, and take the others for e, i and Euler's γ.
_PRIMES = re.compile(r"(?<=[A-Za-z])'+")
_TRANSPOSE = re.compile(r"(?<!matrix\})(?<=[\w}])\^(?:T|\\top|\{(?:T|\\top| T )\})")
_TAKEN_FOR_CONSTANTS = re.compile(r"(?<!\\text\{)(?<![A-Za-z\\])[EI](?![a-z])|\\gamma(?![a-z])")
_TWO_NUMBERS = re.compile(r"(?<![\w^.])(?<!frac )\d+ \d")


class Numeral(sympy.Symbol):
    """A number as it was written, with which nothing can be worked out."""


class _Reader(_Latex2Sympy):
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


class _LiteralReader(_Reader):
    def parse_number(self, text: str) -> Any:
        return Numeral(str(Fraction(text.replace(",", ""))))

    def convert_matrix(self, matrix: Any) -> Any:
        return sympy.Function("matrix")(*(self.convert_expr(e) for row in matrix.matrix_row() for e in row.expr()))

    def do_subs(self, expr: Any, at: Any) -> Any:
        return sympy.Function("substitution")(expr)


@lru_cache(maxsize=4096)
def _read(latex: str, reader: type[_Reader]) -> Any:
    latex = REPEATING.sub(lambda match: _as_fraction(repeating_value(match)), latex)
    latex = _MIXED.sub(lambda m: _as_fraction(int(m[1]) + Fraction(int(m[2] or m[4]), int(m[3] or m[5]))), latex)
    latex = _UPRIGHT_LETTER.sub(r" \1 ", latex).replace(r"\text{degrees}", r"^{\circ}")
    latex = _PRIMES.sub(lambda primes: f"_{{{'p' * len(primes[0])}}}", latex)
    latex = _TRANSPOSE.sub(r"^{\\text{variableT}}", latex)
    latex = _TAKEN_FOR_CONSTANTS.sub(lambda name: rf"\text{{variable{name[0][-1]}}}", latex)
    if _TWO_NUMBERS.search(latex) or r"\approx" in latex:  # the library would drop what follows ≈
        return None
    try:
        latex = normalize_latex(latex, _NORMALIZATION)
        is_real = not should_treat_as_complex(latex)
        tree = reader(None, is_real, False, config=ConversionConfig(lowercase_symbols=False)).parse(latex)
        return tree if isinstance(tree, sympy.Basic) else tree.as_immutable()
    except MemoryError:
        raise
    except Exception:  # the parser raises the base class
        return None


def _as_fraction(value: Fraction) -> str:
    return rf"(\frac{{{value.numerator}}}{{{value.denominator}}})"


# Both give None for what cannot be read.
value_tree = partial(_read, reader=_Reader)  # in which the library has worked out a little
written_tree = partial(_read, reader=_LiteralReader)  # with every operation that was written
