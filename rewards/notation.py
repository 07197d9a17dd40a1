"""Cheap, exact reading of answers: what can be settled without sympy."""

import re
import unicodedata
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
        "μ": r"\mu ", "σ": r"\sigma ", "φ": r"\phi ", "ω": r"\omega ", "∅": r"\emptyset ",
        "≈": r"\approx ", "⟨": "(", "⟩": ")", "ℝ": r"\mathbb{R}", "Ω": r"\Omega ", "Δ": r"\Delta ",
        **{c: r"\frac{{{}}}{{{}}}".format(*unicodedata.normalize("NFKC", c).split("⁄")) for c in "½⅓⅔¼¾⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"},
    }
)  # fmt: skip
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_E_NOTATION = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)[eE]([+-]?\d+)(?![\w.])")
_DECIMAL = r"(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d*)?|\.\d+"
_SCIENTIFIC = re.compile(rf"([+-]?)({_DECIMAL})(?:(?:\\times|\\cdot|\*)10\^(?:\{{([+-]?\d{{1,3}})\}}|(\d)))?", re.ASCII)
_RATIO = re.compile(r"([+-]?)(?:\\frac\{(\d+)\}\{(\d+)\}|(\d+)/(\d+))", re.ASCII)
_UPRIGHT = re.compile(
    r"\\(?:text(?:bf|rm|it|normal|sf)?|math(?:rm|it|sf)|mbox|operatorname)\s*\{((?:[^{}]|\{[^{}]*\})*)\}"
    r"|\{\\rm ([^{}]*)\}"
)
_FUNCTIONS = "arccos|arcsin|arctan|cosh?|cot|csc|det|exp|gcd|lcm|ln|log|max|min|mod|sec|sinh?|tanh?"
_ROOTS = {"√": r"\sqrt", "∛": r"\sqrt[3]", "∜": r"\sqrt[4]"}
_SCALES = {"hundred": 2, "thousand": 3, "million": 6, "billion": 9, "trillion": 12}
# Other spellings of the same thing, in order.
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"\\(?:text)?color\s*\{\w+\}", r"\\mathbf"),
        (r"\\(?:mathbf|boldsymbol|bm|boxed|fbox|underline)(?![a-z])\s*(?:\{((?:[^{}]|\{[^{}]*\})*)\})?", r"\1"),
        (r"(?<=[\w)}])\*\*(\d+)", r"^{\1}"),
        (r"(?<![\\A-Za-z])(?<!\\text\{)pi(?![A-Za-z])", r"\\pi"),
        (
            r"\\?[$£€¥₹]|(?<!\\)\\[()\[\]!]|\\(?:left|right|[bB]igg?[lr]?|displaystyle)(?![a-z])\.?|`|\*\*(?![\w(])|^\*\*",
            "",
        ),
        (r"(?<!\\)\\[,;: ]|\\q?quad|~", " "),
        (r"\{,\}", ","),
        (
            r"(?<=\d)(?:\^?\{?\\(?:text|mathrm)\{(?:st|nd|rd|th)\}\}?|\^\{(?:st|nd|rd|th)\}|(?<=^\d)(?:st|nd|rd|th)$)",
            "",
        ),
        (r"(?<=\d)\.(?=/)", ""),
        (r"\\bmod", r"\\mod"),
        (r"\\(?:[dtcs]|nice)frac", r"\\frac"),
        (r"(\.\d{0,9}?)(\d{1,9}?)\2\2++ ?(?:\.\.\.|…|\\[lc]?dots)", r"\1\\overline{\2}"),  # a period shown three times
        (r"\\(le|ge|ne)q(?:slant)?(?![a-z])", r"\\\1 "),
        (r"<=", r"\\le "),
        (r">=", r"\\ge "),
        (r"\\varnothing|^\\\{\s*\\\}$", r"\\emptyset"),
        (r"\\mathbb\s*\{?R\}?(?!\^)|(?i:all real numbers)", r"(-\\infty,\\infty)"),
        (r"\+\s*(?=\\infty)", ""),
        (r"\\langle", "("),
        (r"\\rangle", ")"),
        (r"\^\s*(?:\\circ|\{\s*\\circ\s*\})|\\degree", r"\\text{degrees}"),
        (r"(?<!\\)%", r"\\%"),
        (r"(?i:(?<![a-z\\])([ap])\.m\b\.?)", r"\1m"),
        (r"\\exp ?\{([^{}]*)\}", r"\\exp(\1)"),  # math-verify reads on past the closing brace
    )
]


class PlainNumber(NamedTuple):
    value: Fraction
    is_decimal: bool


def normalize(answer: str) -> str:
    r"""LaTeX in one spelling, with each upright word in a `\text{}` of its own and all else outside them. It has no
    e-notation, in which math-verify would see Euler's e. Nothing is worked out."""
    answer = re.sub(
        r"([√∛∜])\s*(?:\(([^()]*)\)|(\d+(?:\.\d+)?|\w))", lambda m: f"{_ROOTS[m[1]]}{{{m[2] or m[3]}}}", answer
    )
    answer = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda m: f"^{{{m[0].translate(_SUPERSCRIPTS)}}}", answer)
    answer = " ".join(answer.translate(_SYMBOLS).translate(_FULL_WIDTH).replace("√", r"\sqrt").split())
    answer = re.sub(r"(?<=\d),\\! ?(?=\d)", ",", answer)
    for pattern, replacement in _REWRITES:
        answer = pattern.sub(replacement, answer)
    answer = " ".join(_UPRIGHT.sub(_word_by_word, answer).split()).removesuffix(".").strip()
    answer = re.sub(r"(?<![\w.^_{])(?<!frac )\d{1,3}(?: \d{3})+(?!\d)", lambda m: m[0].replace(" ", ""), answer)
    answer = re.sub(
        rf"(?<=[\d}}]) ?(?:\\text\{{)?({'|'.join(_SCALES)})\b\}}?",
        lambda m: rf" \times 10^{{{_SCALES[m[1]]}}} ",
        answer,
    ).strip()
    if whole := _E_NOTATION.fullmatch(answer.removeprefix("-")):
        return "-" * answer.startswith("-") + rf"{whole[1]} \times 10^{{{int(whole[2])}}}"
    return _E_NOTATION.sub(lambda m: rf"({m[1]} \times 10^{{{int(m[2])}}})", answer)


def _word_by_word(upright: re.Match[str]) -> str:
    text, before = upright[1] or upright[2] or "", upright.string[: upright.start()].rstrip()
    if before.endswith(("_", "_{")):  # part of a name
        return f"{{{text.replace(' ', '')}}}" if before.endswith("_") else text.replace(" ", "")
    if text.strip() in ("i", "j", "e", "d") or _E_NOTATION.fullmatch(text):
        return f" {text} "
    if re.fullmatch(_FUNCTIONS, text.strip()) and re.match(r" ?[(\w\\]", upright.string[upright.end() :]):
        return rf"\{text.strip()} "
    return re.sub(r"(?<![\\A-Za-z])[A-Za-z]+", r"\\text{\g<0>}", text)


def without_spacing(answer: str) -> str:
    return re.sub(r"(?<!\d) | (?!\d)", "", answer)  # "1 2" is not "12"


def plain_number(answer: str) -> PlainNumber | None:
    """The exact value of a normalized integer, decimal, ratio or number in scientific notation."""
    if ", " in answer:  # a list
        return None
    answer = without_spacing(answer)
    if match := _SCIENTIFIC.fullmatch(answer):
        value = Fraction(match[1] + match[2].replace(",", "")) * Fraction(10) ** int(match[3] or match[4] or 0)
        return PlainNumber(value, "." in answer)
    if (match := _RATIO.fullmatch(answer)) and (denominator := int(match[3] or match[5])):
        return PlainNumber(Fraction(int(match[1] + (match[2] or match[4])), denominator), False)
    return None


def exact_verdict(gold: str, answer: str) -> bool | None:
    """Whether two normalized answers are equal, or None if that takes a symbolic check."""
    if without_spacing(gold) == without_spacing(answer):
        return True
    expected, given = plain_number(gold), plain_number(answer)
    if expected is None or given is None:
        return None
    if not (expected.is_decimal or given.is_decimal):
        return expected.value == given.value
    return abs(expected.value - given.value) <= min(ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE * abs(expected.value))
