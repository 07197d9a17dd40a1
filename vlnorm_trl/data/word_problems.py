"""Generated one-step word problems, easy enough for the smallest chat models."""

import random
import zlib

_NAMES = ("Ana", "Ben", "Chen", "Dara", "Eli", "Femi", "Gus", "Hana")
_THINGS = ("apples", "books", "coins", "eggs", "marbles", "pens", "shells", "stamps")
_SUMS = (
    "{name} has {a} {things} and gets {b} more. How many {things} does {name} have now?",
    "{name} finds {a} {things} on Monday and {b} on Tuesday. How many {things} is that in all?",
    "One box holds {a} {things} and another holds {b}. How many {things} are in both?",
)
_DIFFERENCES = (
    "{name} has {a} {things} and gives {b} away. How many {things} are left?",
    "There are {a} {things} on a table, and {name} takes {b}. How many {things} stay on the table?",
)


def word_problems(count: int, held_out: bool) -> list[dict[str, str]]:
    """Distinct problems with numbers from 2 to 9. A fixed tenth of all wordings is held out, not of the sums."""
    rng = random.Random(0)
    problems: dict[str, int] = {}
    while len(problems) < count:
        a, b, wording = rng.randint(2, 9), rng.randint(2, 9), rng.choice(_SUMS + _DIFFERENCES)
        text = wording.format(name=rng.choice(_NAMES), things=rng.choice(_THINGS), a=a, b=b)
        if (wording in _SUMS or a > b) and (zlib.crc32(text.encode()) % 10 == 0) == held_out:
            problems[text] = a + b if wording in _SUMS else a - b
    return [{"question": text, "answer": str(answer)} for text, answer in problems.items()]
