"""Cheap, exact reading of answers: what can be settled without sympy."""

import re
from fractions import Fraction
from typing import NamedTuple

# A decimal stands for a value if it is right to six places and, so that small numbers differ, to four digits.
ABSOLUTE_TOLERANCE = Fraction(5, 10**7)
RELATIVE_TOLERANCE = Fraction(1, 10**4)

_SYMBOLS = str.maketrans(
    {
        "π": r"\pi ", "∞": r"\infty ", "×": r"\times ", "·": r"\cdot ", "⋅": r"\cdot ", "÷": "/", "−": "-", "–": "-",
        "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "±": r"\pm ", "∪": r"\cup ", "∩": r"\cap ", "∈": r"\in ",
        "°": r"^\circ ", "α": r"\alpha ", "β": r"\beta ", "γ": r"\gamma ", "θ": r"\theta ", "λ": r"\lambda ",
        "μ": r"\mu ", "σ": r"\sigma ", "φ": r"\phi ", "ω": r"\omega ", "½": r"\frac{1}{2}", "∅": r"\emptyset ",
    }
)  # fmt: skip
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_E_NOTATION = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)[eE]([+-]?\d+)(?![\w.])")
_DECIMAL = r"(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+"
_SCIENTIFIC = re.compile(rf"([+-]?)({_DECIMAL})(?:(?:\\times|\\cdot|\*)10\^(?:\{{([+-]?\d{{1,3}})\}}|(\d)))?", re.ASCII)
_RATIO = re.compile(r"([+-]?)(?:\\frac\{(\d+)\}\{(\d+)\}|(\d+)/(\d+))", re.ASCII)
# A multiple-choice letter, with or without its wording: `\text{(E)}`, `(E) Hyperbola`.
_CHOICE = re.compile(r"(?:\\text(?:bf)?\{ ?)?\(([A-E])\)(?: ?\}?(?: a| [A-Za-z][a-z]+)* ?\}?)")


class PlainNumber(NamedTuple):
    value: Fraction
    is_decimal: bool


def normalize(answer: str) -> str:
    """LaTeX without delimiters, Unicode symbols or e-notation, in which math-verify would see Euler's e."""
    answer = re.sub(r"√\s*(?:\(([^()]*)\)|(\d+(?:\.\d+)?|\w))", lambda m: rf"\sqrt{{{m[1] or m[2]}}}", answer)
    answer = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda m: f"^{{{m[0].translate(_SUPERSCRIPTS)}}}", answer)
    answer = answer.translate(_SYMBOLS).replace("√", r"\sqrt")
    answer = re.sub(r"(?<!\\)(?:\$|\\[()\[\]]|\\left(?![a-z])|\\right(?![a-z])|\\!)", "", answer)
    answer = " ".join(re.sub(r"\\[dt]frac", r"\\frac", answer).split()).removesuffix(".")
    answer = re.sub(r"\\exp ?\{([^{}]*)\}", r"\\exp(\1)", answer)  # math-verify reads on past the closing brace
    if whole := _E_NOTATION.fullmatch(answer.removeprefix("-")):
        return "-" * answer.startswith("-") + rf"{whole[1]} \times 10^{{{int(whole[2])}}}"
    return _E_NOTATION.sub(lambda m: rf"({m[1]} \times 10^{{{int(m[2])}}})", answer)


def _without_spacing(answer: str) -> str:
    return re.sub(r"(?<!\d) | (?!\d)", "", answer)  # "1 2" is not "12"


def plain_number(answer: str) -> PlainNumber | None:
    """The exact value of a normalized integer, decimal, ratio or number in scientific notation."""
    answer = _without_spacing(answer)
    if match := _SCIENTIFIC.fullmatch(answer):
        value = Fraction(match[1] + match[2].replace(",", "")) * Fraction(10) ** int(match[3] or match[4] or 0)
        return PlainNumber(value, "." in answer)
    if (match := _RATIO.fullmatch(answer)) and (denominator := int(match[3] or match[5])):
        return PlainNumber(Fraction(int(match[1] + (match[2] or match[4])), denominator), False)
    return None


def exact_verdict(gold: str, answer: str) -> bool | None:
    """Whether two normalized answers are equal, or None if that takes a symbolic check."""
    if _without_spacing(gold) == _without_spacing(answer):
        return True
    if (choice := _CHOICE.fullmatch(gold)) and (picked := _CHOICE.fullmatch(answer)):
        return choice[1] == picked[1]
    expected, given = plain_number(gold), plain_number(answer)
    if expected is None or given is None:
        return None
    if not (expected.is_decimal or given.is_decimal):
        return expected.value == given.value
    return abs(expected.value - given.value) <= min(ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE * abs(expected.value))
