"""Take a normalized answer apart: lists, brackets, the sides of an equation, words around a value, and units."""

import itertools
import re
from typing import NamedTuple

_TOKEN = r"\\[{}]|\\(?:begin|end)(?![a-z])|\\[a-zA-Z]+|\\.|[()\[\]{}]"
_OPENS, _CLOSES = ("(", "[", "{", r"\{", r"\begin"), (")", "]", "}", r"\}", r"\end")
_WORD = r"(?:\\text\{[A-Za-z]+\}|(?<![\\A-Za-z])[A-Za-z]++)"
_CONJUNCTION = r"\\text\{(?:and|or)\}|(?<![\\\w])(?:and|or)(?!\w)|\\(?:lor|vee)(?![a-z])"
_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:,\d{3})+(?!\d|,\d)")
_SUBSCRIPT = r"(?:_(?:\w|\\[a-zA-Z]+|\{(?:[^{}]|\{[^{}]*\})*\}))?"
_SYMBOL = rf"(?:[A-Za-z]|\\(?!pi\b|infty)[a-zA-Z]+(?:\{{\\?[A-Za-z]+\}})?){_SUBSCRIPT}(?:'*|\^\{{?\*\}}?|\^\{{-1\}})"
# What can stand on the left of a solved equation: `x`, `f(2)`, `AB`, `\angle ABC`, `(x, y)`, `dy/dx`, or words.
_NAME = re.compile(
    rf"(?:m? ?\\angle ?|\\Delta ?)?(?:{_SYMBOL}(?: ?\([^()=]*\))?|[A-Z]{{2,4}})"
    rf"|\({_SYMBOL}(?:, ?{_SYMBOL})+\)|\[[A-Z]+\]"
    rf"|\\frac\{{d ?\w\}}\{{d ?\w\}}|(?: ?(?:\\text\{{[A-Za-z]+\}}|[A-Za-z]{{4,}}+))+"
)
_SET_BUILDER = re.compile(r"\\\{ ?([a-z]) ?(?:\\in ?\(-\\infty,\\infty\) ?)?(?:[:|]|\\mid|\\middle\|) ?(.+?) ?\\\}")
_OPERATOR = re.compile(r"\\(?:sqrt|log|ln|exp|a?(?:rc)?(?:sin|cos|tan|cot|sec|csc))")
_CHOICE = re.compile(r"\( ?(?:\\text\{)?([A-Ea-e])\}? ?\)(?: |$|(?=\d|\\text))|(?:\\text\{)?([A-E])\}?(?:$|[).:] )")

# Words that change or qualify a value, so that they are neither a unit nor idle prose.
_MEANINGFUL = frozenset(
    """and or nor not no never isn maybe perhaps either between than least most over under above below except plus
    minus negative times twice half halves third thirds fourths quarter fifths tenths hundredths double triple
    factorial root sqrt power divided reciprocal sin cos tan log ln exp mod pi inf infinity dozen dozens hundreds
    thousands millions billions zero one two three four five six seven eight nine ten eleven twelve i if unless
    """.split()  # noqa: SIM905
)
_UNITS = {
    "mm": "millimeter millimetre", "cm": "centimeter centimetre", "m": "meter metre", "km": "kilometer kilometre",
    "in": "inch inches", "ft": "foot feet", "yd": "yard", "mi": "mile", "mg": "milligram", "g": "gram",
    "kg": "kilogram", "lb": "pound", "oz": "ounce", "ml": "milliliter millilitre", "l": "liter litre",
    "s": "sec second", "min": "minute", "h": "hr hour", "deg": "degree", "rad": "radian", "%": "percent pct",
    "usd": "dollar", "n": "newton", "j": "joule", "w": "watt", "v": "volt", "/": "per", "sq": "square", "cu": "cubic",
    "c": "celsius", "f": "fahrenheit", "am": "", "pm": "", "mph": "", "hz": "hertz", "ev": "", "nm": "", "mol": "",
}  # fmt: skip
_SHORT_NAME = {name: short for short, names in _UNITS.items() for name in (short, *names.split())}
_UNIT_TAIL = re.compile(rf"(?: ?(?:(?:{_WORD}|\\%)(?:\^(?:\d|\{{-?\d\}}))?)(?: ?(?:/|\\cdot)(?=.))?\.?)+$")


class Bracketed(NamedTuple):
    brackets: str  # such as "(]" or "{}"
    parts: list[str]


def split(text: str, separator: str) -> list[str]:
    """At matches of the regex `separator` that stand outside all brackets."""
    parts, depth, start = [], 0, 0
    for token in re.finditer(f"(?P<separator>{separator})|{_TOKEN}", text):
        if token["separator"] and depth == 0:
            parts.append(text[start : token.start()].strip())
            start = token.end()
        depth = max(0, depth + (token[0] in _OPENS) - (token[0] in _CLOSES))
    return [*parts, text[start:].strip()]


def list_parts(text: str, thousands: bool = True) -> list[str]:
    r"""The values of a list, with `\pm` written out. With `thousands`, `1,200` is one number."""
    parts = [text]
    if thousands:
        # Only outside brackets: `(1,200)` is a pair.
        marked = split(_THOUSANDS.sub(lambda number: number[0].replace(",", "\0"), text), "\0")
        parts = ["".join(marked).replace("\0", ",")]
    parts = [part for part in split(parts[0], f"[,;]|{_CONJUNCTION}") if part]
    both = ((r"\\pm(?![a-z])", r"\\mp(?![a-z])"), (r"\\mp(?![a-z])", r"\\pm(?![a-z])"))
    signed = ([re.sub(minus, "-", re.sub(plus, "+", part)).lstrip("+ ") for plus, minus in both] for part in parts)
    return [value for pair in signed for value in dict.fromkeys(pair)]


def bracketed(text: str) -> Bracketed | None:
    """A tuple, an interval or a set, if the whole text is one."""
    match = re.fullmatch(r"(\(|\[|\\?\{)(.*?)(\)|\]|\\?\})", text)
    if not match or len(split(f"{match[2]}\0", "\0")) != 2 or _closes_early(match[2]):
        return None
    is_set = "{" in match[1]
    parts = (
        list_parts(match[2], thousands=", " in match[2])
        if is_set
        else split(match[2], ", " if ", " in match[2] and _THOUSANDS.search(match[2]) else "[,;]")
    )
    return Bracketed(match[1][-1] + match[3][-1], parts) if len(parts) > 1 or is_set else None


def _closes_early(inner: str) -> bool:
    steps = ((token in _OPENS) - (token in _CLOSES) for token in re.findall(_TOKEN, inner))
    return any(depth < 0 for depth in itertools.accumulate(steps))


def sides(text: str) -> list[str]:
    return [side for side in split(text, r"(?<![<>!])=|\\(?:approx|simeq|in)(?![a-z])") if side]


def is_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None and not _OPERATOR.match(text)


def has_variable(text: str) -> bool:
    return re.search(r"[A-Za-z]", re.sub(r"\\text\{\w+\}|\\[a-zA-Z]+|\b[ei]\b", "", text)) is not None


def condition(text: str) -> str:
    r"""Inequalities in one form: that of `\{x : x > 2\}`, both sides of `x \ne 2`, and `c > b > a` rising."""
    if re.fullmatch(r"\w+(?: ?> ?\w+){2,}", text):
        return " < ".join(reversed(split(text, ">")))
    if built := _SET_BUILDER.fullmatch(text):
        text = built[2] if built[1] in re.findall(_SYMBOL, built[2]) else text
    return re.sub(r"^([a-z]) ?\\ne(?![a-z])([^,=<>]+)$", r"\1 < \2 or \1 > \2", text)


def interval(text: str) -> tuple[str, str] | None:
    """The variable of a solved inequality, and its interval."""
    pieces = split(text, r"[<>]|\\[lg][et](?![a-z])")
    signs = re.findall(r"[<>]|\\[lg][et](?![a-z])", text)
    if len(pieces) not in (2, 3) or len(signs) != len(pieces) - 1:
        return None
    rising = [sign in ("<", r"\le", r"\lt") for sign in signs]
    closed = [sign in (r"\le", r"\ge") for sign in signs]
    if not any(rising):
        pieces, closed = pieces[::-1], closed[::-1]
    elif not all(rising):
        return None
    if len(pieces) == 2 and is_name(pieces[0]) and not has_variable(pieces[1]):
        pieces, closed = [r"-\infty", *pieces], [False, *closed]
    elif len(pieces) == 2:
        pieces, closed = [*pieces, r"\infty"], [*closed, False]
    if not is_name(pieces[1]) or has_variable(pieces[0] + " " + pieces[2]):
        return None
    return pieces[1], f"{'(['[closed[0]]}{pieces[0]}, {pieces[2]}{')]'[closed[1]]}"


def choice(text: str) -> tuple[str | None, str]:
    """A leading multiple-choice letter, and what follows it."""
    match = _CHOICE.match(text)
    if match is None or (match[1] and match[1].islower() and match.end() < len(text) and text[match.end()] in "+-/^"):
        return None, text
    return (match[1] or match[2]).upper(), text[match.end() :].strip()


def words(text: str) -> list[str] | None:
    """The words of an answer that holds nothing else."""
    plain = re.sub(r"\\text\{(\w+)\}", r"\1", text)
    return re.findall(r"[A-Za-z]+", plain) if re.fullmatch(r"[A-Za-z][A-Za-z .']*", plain) else None


def without_prose(text: str) -> str:
    """`14` from `The answer is 14`, or from `Answer: 14`."""
    opening = re.match(rf"(?:{_WORD}(?:'s)?[,:]? ?)+", text)
    if opening is None:
        return text
    said = re.findall(r"[A-Za-z]+", opening[0].replace(r"\text", " "))
    if stated := re.match(
        rf"(?:{_WORD},? )*?(?:\\text\{{)?(?:is|are|[Oo]ption|[Cc]hoice|[Aa]nswer\}}?(?=:))\}}?:? (?=.)", text
    ):
        opening, said = stated, re.findall(r"[A-Za-z]+", stated[0].replace(r"\text", " "))
    elif not (max(map(len, said)) > 3 and opening[0][-1] in " }" and re.match(r"-?\d|\\frac", text[opening.end() :])):
        return text
    return text if _MEANINGFUL & {word.lower() for word in said if word != "I"} else text[opening.end() :].strip()


def unit(text: str, is_gold: bool) -> tuple[str, str | None]:
    """A value and its unit, under a name that its other spellings share."""
    for start in (match.start() for match in re.finditer(rf"{_WORD}|\\%", text)):
        value, tail = text[:start].strip(), text[start:]
        is_unfinished = not value or value[-1] in "+-*/^_(={" or re.search(r"\\(?!pi$|infty$)[a-zA-Z]+$", value)
        if is_unfinished or not _UNIT_TAIL.fullmatch(tail):
            continue
        names = re.findall(r"[A-Za-z]+|%|/|-?\d", re.sub(r"\\text|\\cdot", " ", tail))
        if names[0] in ("squared", "cubed", "k") or _MEANINGFUL & {name.lower() for name in names}:
            break
        if tail.startswith("\\"):
            is_unit = names[0] not in tuple("abnpqruvwxyz")  # an upright variable
        else:
            is_unit = not has_variable(value) and _is_bare_unit(names, text[start - 1] == " ", is_gold)
        if is_unit:
            return value, _unit_name(names)
    return text, None


def _is_bare_unit(names: list[str], after_a_space: bool, is_gold: bool) -> bool:
    """Letters in italics are variables, unless they spell a known unit or stand apart as a word."""
    word = names[0]
    if len(word) == 1:
        return names[1:3] == ["/", "s"] or (after_a_space and not is_gold and word in "mLNJWV")
    is_word = word[1:].islower() and (len(word) > 3 or (len(word) == 3 and word.endswith("s")))
    return _short(word) in _UNITS or (after_a_space and is_word)


def _short(word: str) -> str:
    word = word.lower()
    return _SHORT_NAME.get(word) or (
        _SHORT_NAME.get(word[:-1], word[:-1]) if len(word) > 2 and word[-1] == "s" else word
    )


def _unit_name(names: list[str]) -> str:
    name = " ".join(_short(word) for word in names)
    name = re.sub(r"\bsq (\w+)|(\w+) squared", lambda m: f"{m[1] or m[2]} 2", name)
    name = re.sub(r"\bcu (\w+)|(\w+) cubed", lambda m: f"{m[1] or m[2]} 3", name)
    return re.sub(r"/ (\w+)(?: (\d))?", lambda m: f"{m[1]} -{m[2] or 1}", name.replace("mph", "mi / h"))
