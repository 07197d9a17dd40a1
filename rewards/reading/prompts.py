"""What a prompt says about its answer: its formulas, its choices, and whether it asks for an order or a form."""

import re
from functools import lru_cache
from typing import NamedTuple

from .notation import MAX_CHARACTERS, normalize
from .order import asks_for_order

_MATH_DELIMITER = re.compile(r"(?<!\\)\$|(?<!\\)\\[()\[\]]|\\(?:begin|end)\{(?:align|equation|eqnarray)\*?\}")
_PROSE = re.compile(r"(?<![\\\w])(?!sin|cos|tan|log|ln|sqrt)[A-Za-z']{2,}(?![\w^({])|[?:;\n]|[.,](?=\s|$)")
_TWO_WORDS = re.compile(r"(?<![\\\w{])[A-Za-z]{3,} [A-Za-z]{2,}")

# `(A)`, `A)`, `A.` or `A:`, in any font. A word after it would make it a question's part or a sentence's end.
_LETTER = r"(?:\\(?:text|math)[a-z]*\{ ?)?(?<![\w\\(])(?:\(([A-E])\)|([A-E])[).:])(?: ?\})?(?![\s*]*[A-Za-z]{2})"
_CHOICE = re.compile(rf"{_LETTER}\s*(.{{1,200}}?)(?={_LETTER}|{_TWO_WORDS.pattern}|\n|$)")

# The words by which a prompt asks for a kind of number that is more than a way to write its value.
_NAMES_OF_KINDS = {
    "power": re.compile(r"\b(?:powers?|exponent\w*|index|indices|base|the form)\b", re.IGNORECASE),
    "scientific": re.compile(r"\b(?:scientific|standard form|the form)\b", re.IGNORECASE),
    "mixed": re.compile(r"\bmixed\b", re.IGNORECASE),
}


class Prompt(NamedTuple):
    formulas: tuple[str, ...] = ()  # normalized, without the choices
    choices: tuple[str, ...] = ()  # the formulas of a multiple-choice list
    asks_for_order: bool = False
    named_kinds: frozenset[str] = frozenset()  # of `PlainNumber`


@lru_cache(maxsize=256)
def read_prompt(text: str) -> Prompt:
    question, choices = _split_off_choices(text)
    return Prompt(
        formulas=_formulas(question),
        choices=tuple(formula for choice in choices for formula in _formulas(choice)),
        asks_for_order=asks_for_order(text),
        named_kinds=frozenset(kind for kind, name in _NAMES_OF_KINDS.items() if name.search(text)),
    )


def _split_off_choices(text: str) -> tuple[str, list[str]]:
    matches = list(_CHOICE.finditer(text))
    letters = "".join(match[1] or match[2] for match in matches)
    if "AB" not in letters:
        return text, []
    matches = matches[letters.rindex("AB") :]
    question = text[: matches[0].start()] + "\n" + text[matches[-1].end() :]
    return question, [match[3] for match in matches]


def _formulas(text: str) -> tuple[str, ...]:
    """What stands between math delimiters, and what stands between words."""
    pieces = _MATH_DELIMITER.split(text.replace("&=", "="))
    between_delimiters = [piece for piece in pieces if not _TWO_WORDS.search(piece)]
    between_words = [part for piece in pieces for part in _PROSE.split(piece)]
    short_enough = [piece for piece in between_delimiters + between_words if len(piece) <= MAX_CHARACTERS]
    normalized = [normalize(piece).strip(".,&? ") for piece in short_enough]
    return tuple(dict.fromkeys(filter(None, normalized)))
