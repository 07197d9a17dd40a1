"""Take a normalized answer apart: lists, brackets, matrices, inequalities and the sides of an equation."""

import re
from itertools import accumulate

_TOKEN = r"\\[{}]|\\(?:begin|end)(?![a-z])|\\[a-zA-Z]+|\\.|[()\[\]{}]"
_OPENS, _CLOSES = ("(", "[", "{", r"\{", r"\begin"), (")", "]", "}", r"\}", r"\end")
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
FUNCTION_OF = re.compile(r"[A-Za-z](?:\(([a-z](?:, ?[a-z])*)\)|_\{?([kmn])\}?)")  # or a sequence's term
_SET_BUILDER = re.compile(r"\\\{ ?([a-z]) ?(?:\\in ?\(-\\infty,\\infty\) ?)?(?:[:|]|\\mid|\\middle\|) ?(.+?) ?\\\}")
_OPERATOR = re.compile(r"\\(?:sqrt|log|ln|exp|a?(?:rc)?(?:sin|cos|tan|cot|sec|csc))")
_MATRIX = re.compile(r"\\begin\{[pb]matrix\}((?:(?!\\begin).)*)\\end\{[pb]matrix\}")
_IN_BRACKETS = re.compile(r"(\(|\[|\\?\{)(.*?)(\)|\]|\\?\})")
_PLUS_MINUS, _MINUS_PLUS = re.compile(r"\\pm(?![a-z])"), re.compile(r"\\mp(?![a-z])")
_ALTERNATIVES = re.compile(r"\\(?:pm|mp|lor|vee)(?![a-z])|\bor\b")
_EQUALS = r"(?<![<>!])=|\\(?:approx|simeq|in)(?![a-z])"
_ORDER_SIGN = r"[<>]|\\[lg][et](?![a-z])"
_FALLING_CHAIN = re.compile(r"\w+(?: ?> ?\w+){2,}")
_ALL_BUT_ONE = re.compile(r"^([a-z]) ?\\ne(?![a-z])([^,=<>]+)$")
_CONSTANT_OR_COMMAND = re.compile(r"\\text\{\w+\}|\\[a-zA-Z]+|\b[ei]\b")
_COMMAND_OR_LETTER = re.compile(r"\\text\{\w+\}|\\[a-zA-Z]+|([A-Za-z](?:_\d|_\{\d\})?)")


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
    if thousands:  # only outside brackets: `(1,200)` is a pair
        marked = split(_THOUSANDS.sub(lambda number: number[0].replace(",", "\0"), text), "\0")
        text = "".join(marked).replace("\0", ",")
    return [value for part in split(text, f"[,;]|{_CONJUNCTION}") if part for value in _both_signs(part)]


def lists_alternatives(text: str) -> bool:
    """Values that are joined by ± or by "or" are in no order."""
    return _ALTERNATIVES.search(text) is not None


def _both_signs(part: str) -> list[str]:
    if part.startswith(r"\{"):  # a set lists both itself
        return [part]
    with_upper_sign = _MINUS_PLUS.sub("-", _PLUS_MINUS.sub("+", part))
    with_lower_sign = _MINUS_PLUS.sub("+", _PLUS_MINUS.sub("-", part))
    return list(dict.fromkeys(text.lstrip("+ ") for text in (with_upper_sign, with_lower_sign)))


def bracketed(text: str) -> tuple[str, list[str]] | None:
    """The brackets, such as "(]" or "{}", and the parts of a text that is one tuple, interval or set."""
    match = _IN_BRACKETS.fullmatch(text)
    if match is None:
        return None
    opening, inner, closing = match.groups()
    steps = ((token in _OPENS) - (token in _CLOSES) for token in re.findall(_TOKEN, inner))
    depths = [0, *accumulate(steps)]
    if min(depths) < 0 or depths[-1]:  # as in `(1, 2) + (3, 4)`
        return None
    brackets = opening[-1] + closing[-1]
    if "{" in opening:
        return brackets, list_parts(inner, thousands=", " in inner)
    separator = ", " if ", " in inner and _THOUSANDS.search(inner) else "[,;]"
    parts = split(inner, separator)
    return (brackets, parts) if len(parts) > 1 else None


def unwrapped(parts: list[str]) -> tuple[str, list[str]]:
    """The brackets and parts of a single tuple, interval or set. Any other list has the brackets ""."""
    single = bracketed(parts[0]) if len(parts) == 1 else None
    return single or ("", parts)


def sides(text: str) -> list[str]:
    return [side for side in split(text, _EQUALS) if side]


def is_inequality(text: str) -> bool:
    return len(split(text, _ORDER_SIGN)) > 1


def is_name(text: str) -> bool:
    return _NAME.fullmatch(text) is not None and not _OPERATOR.match(text)


def has_variable(text: str) -> bool:
    return bool(variables(_CONSTANT_OR_COMMAND.sub(" ", text)))


def condition(text: str) -> str:
    r"""Inequalities in one form: that of `\{x : x > 2\}`, both sides of `x \ne 2`, and `c > b > a` rising."""
    if _FALLING_CHAIN.fullmatch(text):
        return " < ".join(reversed(split(text, ">")))
    if built := _SET_BUILDER.fullmatch(text):
        text = built[2] if built[1] in re.findall(_SYMBOL, built[2]) else text
    return _ALL_BUT_ONE.sub(r"\1 < \2 or \1 > \2", text)


def interval(text: str) -> tuple[str, str] | None:
    """The variable of a solved inequality, and its interval."""
    pieces, signs = split(text, _ORDER_SIGN), re.findall(_ORDER_SIGN, text)
    rising = {sign in ("<", r"\le", r"\lt") for sign in signs}
    if len(pieces) not in (2, 3) or len(signs) != len(pieces) - 1 or len(rising) > 1:
        return None
    closed = [sign in (r"\le", r"\ge") for sign in signs]
    if rising == {False}:
        pieces, closed = pieces[::-1], closed[::-1]
    if len(pieces) == 2 and is_name(pieces[0]) and not has_variable(pieces[1]):
        pieces, closed = [r"-\infty", *pieces], [False, *closed]
    elif len(pieces) == 2:
        pieces, closed = [*pieces, r"\infty"], [*closed, False]
    if not is_name(pieces[1]) or has_variable(pieces[0] + " " + pieces[2]):
        return None
    return pieces[1], f"{'(['[closed[0]]}{pieces[0]}, {pieces[2]}{')]'[closed[1]]}"


def matrices_as_tuples(*texts: str) -> tuple[str, ...]:
    """Of rows, or of a vector's entries, if all are written out and no two matrices differ in shape."""
    bodies = [match[1] if match else "" for match in map(_MATRIX.fullmatch, texts)]
    tables = [[split(row, "&") for row in body.split("\\\\") if row.strip()] for body in bodies]
    row_counts = {len(rows) for rows in tables if rows}
    all_are_written_out = all(_MATRIX.fullmatch(text) or bracketed(text) for text in texts)
    if len(row_counts) != 1 or not all_are_written_out:
        return texts
    return tuple(_as_tuple([*map(_as_tuple, rows)]) if rows else text for rows, text in zip(tables, texts, strict=True))


def _as_tuple(parts: list[str]) -> str:
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def variables(text: str) -> set[str]:
    return {name.replace("{", "").replace("}", "") for name in _COMMAND_OR_LETTER.findall(text) if name}


def renamed(text: str, names: dict[str, str]) -> str:
    return _COMMAND_OR_LETTER.sub(lambda m: names.get("".join(variables(m[0])), m[0]), text)
