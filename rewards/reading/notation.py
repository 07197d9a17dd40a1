"""One spelling for LaTeX that can be written in many."""

import re
import unicodedata
from typing import Any

MAX_CHARACTERS = 1000  # of an answer or a formula

_SYMBOLS = str.maketrans({
    "π": r"\pi ", "∞": r"\infty ", "×": r"\times ", "·": r"\cdot ", "⋅": r"\cdot ", "÷": "/", "−": "-", "–": "-",
    "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "±": r"\pm ", "∪": r"\cup ", "∩": r"\cap ", "∈": r"\in ",
    "°": r"^\circ ", "α": r"\alpha ", "β": r"\beta ", "γ": r"\gamma ", "θ": r"\theta ", "λ": r"\lambda ",
    "μ": r"\mu ", "σ": r"\sigma ", "φ": r"\phi ", "ω": r"\omega ", "∅": r"\emptyset ",
    "≈": r"\approx ", "⟨": "(", "⟩": ")", "ℝ": r"\mathbb{R}", "Ω": r"\Omega ", "Δ": r"\Delta ",
    **{c: r"\frac{{{}}}{{{}}}".format(*unicodedata.normalize("NFKC", c).split("⁄")) for c in "½⅓⅔¼¾⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"},
})  # fmt: skip
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_ROOTS = {"√": r"\sqrt", "∛": r"\sqrt[3]", "∜": r"\sqrt[4]"}
_SCALES = {"hundred": 2, "thousand": 3, "million": 6, "billion": 9, "trillion": 12}
_FUNCTION_NAME = re.compile("arccos|arcsin|arctan|cosh?|cot|csc|det|exp|gcd|lcm|ln|log|max|min|mod|sec|sinh?|tanh?")
_IN_BRACES = r"(?:[^{}]|\{[^{}]*\})*"
_ARGUMENT = rf" ?(?:\{{({_IN_BRACES})\}}|(\w|\\[a-zA-Z]+(?![a-zA-Z{{])))"
_ROOT_SIGN = re.compile(r"([√∛∜])\s*(?:\(([^()]*)\)|(\d+(?:\.\d+)?|\w))")
_RAISED_DIGITS = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+")
_E_NOTATION = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)[eE]([+-]?\d+)(?![\w.])")
_UPRIGHT_FONT = r"\\(?:text(?:bf|rm|it|normal|sf)?|math(?:rm|it|sf)|mbox|operatorname)"
_UPRIGHT = re.compile(rf"{_UPRIGHT_FONT}\s*\{{({_IN_BRACES})\}}|\{{\\rm ([^{{}}]*)\}}")
_BARE_WORD = re.compile(r"(?<![\\A-Za-z])[A-Za-z]+")
_SPACED_THOUSANDS = re.compile(r"(?<![\w.^_{])(?<!frac )\d{1,3}(?: \d{3})+(?!\d)")
_SCALE_WORD = re.compile(rf"(?<=[\d}}]) ?(?:\\text\{{)?({'|'.join(_SCALES)})\b\}}?")
_IDLE_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # "1 2" is not "12"
# Other spellings of the same thing, in order.
_SPELLINGS: dict[str, tuple[str, Any]] = {
    "a thin comma between thousands": (r"(?<=\d),\\! ?(?=\d)", ","),
    "colour": (r"\\(?:text)?color\s*\{\w+\}", r"\\mathbf"),
    "emphasis": (rf"\\(?:mathbf|boldsymbol|bm|boxed|fbox|underline)(?![a-z])\s*(?:\{{({_IN_BRACES})\}})?", r"\1"),
    "Python's power": (r"(?<=[\w)}])\*\*(\d+)", r"^{\1}"),
    "a bare pi": (r"(?<![\\A-Za-z])(?<!\\text\{)pi(?![A-Za-z])", r"\\pi"),
    "currency signs and math delimiters": (r"\\?[$£€¥₹]|(?<!\\)\\[()\[\]!]", ""),
    "sizes and Markdown": (r"\\(?:left|right|[bB]igg?[lr]?|displaystyle)(?![a-z])\.?|`|\*\*(?![\w(])|^\*\*", ""),
    "spaces": (r"(?<!\\)\\[,;: ]|\\q?quad|~", " "),
    "a comma in braces": (r"\{,\}", ","),
    "a raised ordinal": (r"(?<=\d)(?:\^?\{?\\(?:text|mathrm)\{(?:st|nd|rd|th)\}\}?|\^\{(?:st|nd|rd|th)\})", ""),
    "an ordinal's plain ending, or a point before a slash": (r"(?<=^\d)(?:st|nd|rd|th)$|(?<=\d)\.(?=/)", ""),
    "the binary mod": (r"\\bmod", r"\\mod"),
    "styles of fraction": (r"\\(?:[dtcs]|nice)frac", r"\\frac"),
    "a fraction without braces": (rf"\\frac{_ARGUMENT}{_ARGUMENT}", r"\\frac{\1\2}{\3\4}"),
    "a period shown three times": (r"(\.\d{0,9}?)(\d{1,9}?)\2\2++ ?(?:\.\.\.|…|\\[lc]?dots)", r"\1\\overline{\2}"),
    "a period between dots": (r"\\dot ?\{?(\d)\}?(\d*)\\dot ?\{?(\d)\}?", r"\\overline{\1\2\3}"),
    "long names of relations": (r"\\(le|ge|ne)q(?:slant)?(?![a-z])", r"\\\1 "),
    "typed relations": (r"([<>])=", lambda sign: r"\le " if sign[1] == "<" else r"\ge "),
    "the empty set": (r"\\varnothing|^\\\{\s*\\\}$", r"\\emptyset"),
    "the real line": (r"\\mathbb\s*\{?R\}?(?!\^)|(?<!for )(?i:all real numbers)", r"(-\\infty,\\infty)"),
    "a plus before infinity": (r"\+\s*(?=\\infty)", ""),
    "angle brackets": (r"\\([lr])angle", lambda side: "(" if side[1] == "l" else ")"),
    "degrees": (r"\^\s*(?:\\circ|\{\s*\\circ\s*\})|\\degree", r"\\text{degrees}"),
    "a bare percent sign": (r"(?<!\\)%", r"\\%"),
    "a.m. and p.m.": (r"(?i:(?<![a-z\\])([ap])\.m\b\.?)", r"\1m"),
    "exp with braces, past which math-verify reads on": (r"\\exp ?\{([^{}]*)\}", r"\\exp(\1)"),
}
_REWRITES = [(re.compile(pattern), replacement) for pattern, replacement in _SPELLINGS.values()]


def normalize(answer: str) -> str:
    r"""LaTeX in one spelling, with each upright word in a `\text{}` of its own and all else outside them. It has no
    e-notation, in which math-verify would see Euler's e."""
    answer = _ROOT_SIGN.sub(lambda m: f"{_ROOTS[m[1]]}{{{m[2] or m[3]}}}", answer)
    answer = _RAISED_DIGITS.sub(lambda m: f"^{{{m[0].translate(_SUPERSCRIPTS)}}}", answer)
    answer = " ".join(answer.translate(_SYMBOLS).translate(_FULL_WIDTH).replace("√", r"\sqrt").split())
    for pattern, replacement in _REWRITES:
        answer = pattern.sub(replacement, answer)
    answer = " ".join(_UPRIGHT.sub(_word_by_word, answer).split()).removesuffix(".").strip()
    answer = _SPACED_THOUSANDS.sub(lambda m: m[0].replace(" ", ""), answer)
    answer = _SCALE_WORD.sub(lambda m: rf" \times 10^{{{_SCALES[m[1]]}}} ", answer).strip()
    if whole := _E_NOTATION.fullmatch(answer.removeprefix("-")):
        return ("-" if answer.startswith("-") else "") + rf"{whole[1]} \times 10^{{{int(whole[2])}}}"
    return _E_NOTATION.sub(lambda m: rf"({m[1]} \times 10^{{{int(m[2])}}})", answer)


def _word_by_word(upright: re.Match[str]) -> str:
    text, before = upright[1] or upright[2] or "", upright.string[: upright.start()].rstrip()
    if before.endswith(("_", "_{")):  # part of a name
        return f"{{{text.replace(' ', '')}}}" if before.endswith("_") else text.replace(" ", "")
    if text.strip() in ("i", "j", "e", "d") or _E_NOTATION.fullmatch(text):
        return f" {text} "
    following = upright.string[upright.end() :].lstrip()[:1]
    if _FUNCTION_NAME.fullmatch(text.strip()) and (following.isalnum() or following in ("(", "\\")):
        return rf"\{text.strip()} "
    return _BARE_WORD.sub(r"\\text{\g<0>}", text)


def without_spacing(answer: str) -> str:
    return _IDLE_SPACE.sub("", answer)
