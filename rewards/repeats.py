"""Formulas of a prompt that an answer repeats. If one of them equals the gold, the problem was copied, not solved."""

import re
from functools import lru_cache

from .notation import normalize
from .structure import sides

MAX_PROMPT_CHARACTERS, MAX_FORMULA_CHARACTERS = 20_000, 1000

_MATH_DELIMITER = r"(?<!\\)\$|\\[()\[\]]|\\(?:begin|end)\{(?:align|equation|eqnarray)\*?\}"
_PROSE = r"(?<![\\\w])(?!sin|cos|tan|log|ln|sqrt)[A-Za-z']{2,}(?![\w^({])|[?:;\n]|[.,](?=\s|$)"
_NO_FORMULA = r"-?(?:\d+|[A-Za-z])?(?:,-?(?:\d+|[A-Za-z]))*"


def repeated_formulas(prompt: str, gold: str, answer: str) -> list[str]:
    """Brackets and spacing do not hide one, nor does something added to it. What the gold holds too is no copy."""
    if answer == gold or answer.isdigit():
        return []
    stated = _skeleton(answer if "=" in gold else (sides(answer) or [answer])[-1])
    written = _skeleton(gold)
    return [formula for key, formula in _formulas(prompt).items() if key in stated and key not in written]


@lru_cache(maxsize=1024)
def _formulas(prompt: str) -> dict[str, str]:
    pieces = re.split(_MATH_DELIMITER, prompt[-MAX_PROMPT_CHARACTERS:])
    pieces += [part for piece in pieces for part in re.split(_PROSE, piece)]
    whole = [normalize(piece).strip(".,&? ") for piece in pieces if len(piece) <= MAX_FORMULA_CHARACTERS]
    formulas = {_skeleton(formula): formula for text in whole for formula in (text, *sides(text))}
    # A whole number or a letter is no formula, and neither is a list of them.
    return {key: formula for key, formula in formulas.items() if not re.fullmatch(_NO_FORMULA, key)}


def _skeleton(text: str) -> str:
    text = re.sub(r"\\text\{\w+\}(?:\^\d)?|\\%|(?<=\d),(?=\d{3})|\.0+(?!\d)", "", text)
    text = re.sub(r"\\frac ?(\d) ?(\d)", r"\1/\2", text).replace("}{", "/").replace(r"\div", "/")
    text = re.sub(r"\\cdot|\\times", "*", text)
    return re.sub(r"\\frac|[\s(){}\[\]]|\*(?![\s({]*\d)", "", text)
