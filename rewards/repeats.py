"""Formulas of a prompt that an answer repeats: to name what was asked for, or to pass the problem off as solved."""

import re
from functools import lru_cache

from .notation import normalize
from .structure import has_variable, is_name, sides, split

MAX_PROMPT_CHARACTERS, MAX_FORMULA_CHARACTERS = 20_000, 1000

_MATH_DELIMITER = r"(?<!\\)\$|\\[()\[\]]|\\(?:begin|end)\{(?:align|equation|eqnarray)\*?\}"
_PROSE = r"(?<![\\\w])(?!sin|cos|tan|log|ln|sqrt)[A-Za-z']{2,}(?![\w^({])|[?:;\n]|[.,](?=\s|$)"
_NO_FORMULA = r"-?(?:\d+|[A-Za-z])?(?:,-?(?:\d+|[A-Za-z]))*"


def repeated_formulas(prompt: str, gold: str, answer: str) -> list[str]:
    """If one of them equals the gold, the problem was copied. Brackets, spacing and order do not hide one, nor does
    something added to it. What the gold holds too is no copy."""
    if answer == gold or answer.isdigit():
        return []
    stated = _skeleton(answer if "=" in gold else (sides(answer) or [answer])[-1])
    written = _skeleton(gold)
    formulas = {_skeleton(formula): formula for text in _formulas(prompt) for formula in (text, *sides(text))}
    return [formula for key, formula in formulas.items() if _holds(stated, key) and not _holds(written, key)]


def without_the_question(prompt: str, gold: str, answer: str) -> str:
    """`34` from `m + n = 34`, if `m + n` stands by itself in the prompt."""
    left, *rest = sides(answer) or [answer]
    if len(rest) != 1 or "=" in gold or not has_variable(left) or split(answer, "=") != [left, *rest]:
        return answer
    return rest[0] if _skeleton(left) in map(_skeleton, _formulas(prompt)) and not is_name(left) else answer


def _holds(skeleton: str, key: str) -> bool:
    # A whole number or a letter is no formula, and neither is a list of them.
    return (key in skeleton or sorted(key) == sorted(skeleton)) and not re.fullmatch(_NO_FORMULA, key)


@lru_cache(maxsize=1024)
def _formulas(prompt: str) -> list[str]:
    pieces = re.split(_MATH_DELIMITER, prompt[-MAX_PROMPT_CHARACTERS:])
    pieces += [part for piece in pieces for part in re.split(_PROSE, piece)]
    return [normalize(piece).strip(".,&? ") for piece in dict.fromkeys(pieces) if len(piece) <= MAX_FORMULA_CHARACTERS]


def _skeleton(text: str) -> str:
    text = re.sub(r"\\text\{\w+\}(?:\^\d)?|\\%|(?<=\d),(?=\d{3})|\.0+(?!\d)", "", text)
    text = re.sub(r"\\frac ?(\d) ?(\d)", r"\1/\2", text).replace("}{", "/").replace(r"\div", "/")
    text = re.sub(r"\\cdot|\\times", "*", text)
    return re.sub(r"\\frac|[\s(){}\[\]]|\*(?![\s({]*\d)", "", text)
