"""Whether two normalized answers say the same. Their structure is compared here, and their values by math-verify."""

import re
from collections.abc import Sequence

from . import structure, symbolic
from .notation import exact_verdict, plain_number, without_spacing

# Work that math-verify would do for the model. An answer may hold a kind of it only if the gold does.
_WORK = [
    re.compile(pattern)
    for pattern in (
        r"\\sum", r"\\prod", r"\\i+nt(?![a-z])", r"\\lim", r"gcd", r"lcm", r"mod(?![a-z])|\\% ?\d", r"floor|ceil",
        r"det(?![a-z])|vmatrix", r"\\m(?:ax|in)(?![a-z])", r"\\[lc]?dots|\.\.\.", r"\||\\[lr]?[vV]ert|\\abs",
        r"binom|choose|!|\\Gamma ?\(|[CP] ?\(\d+, ?\d+\)|[CP][_^]\{?\d+\}?[_^]\{?\d",
        r"\\frac\{(?:d|\\partial) ?\}|\\frac\{d.*\}\{d ?[a-z]\}",  # a derivative
        r"\\end\{\w+\}.*(?:\\begin|\^)",  # a product or a power of matrices
    )
]  # fmt: skip
# The same, unless the gold is the rounded value of it.
_FUNCTIONS = [
    re.compile(r"\\(?:arc)?(?:sin|cos|tan|cot|sec|csc)(?!h)|\b(?:sin|cos|tan)\b"),
    re.compile(r"\\(?:log|ln|lg)(?![a-z])"),
]
_OR = r"\b(?:l?or|vee)\b"
# A few small letters are a product. Anything else is a word, a name or an ordering.
_PRODUCT = re.compile(r"(?!(?:yes|no|odd|all|red|one|two|six|ten|up)$)(?:[a-z] ?){1,3}|[A-Za-z](?: [A-Za-z])+")
_RESIDUE = re.compile(r"(?:[A-Za-z] ?\\equiv ?)?(\d+) ?(?:\\pmod ?\{?(\d+)\}?|\( ?\\mod ?(\d+)\))")
_CLOCK = re.compile(r"0?(\d{1,2}:[0-5]\d)")
_IN_A_BASE = re.compile(r"\(?(-?[\d.]+|[\dA-F]{2,}(?=\)?(?:_\{?1[1-6]\}?)?$))\)?(?:_(\d+)|_\{(\d+)\})?")


def are_equal(gold: str, answer: str) -> bool:
    if (verdict := exact_verdict(gold, answer)) is not None:
        return verdict
    gold, answer = structure.condition(gold), structure.condition(structure.without_prose(answer))
    if "mod" not in gold and (residue := _RESIDUE.fullmatch(answer)):
        answer = residue[1] if int(residue[1]) < int(residue[2] or residue[3]) else answer
    expected = _as_intervals(structure.list_parts(gold), gold)
    for parts in dict.fromkeys(tuple(structure.list_parts(answer, thousands)) for thousands in (True, False)):
        given = _as_intervals(parts, answer)
        # One equation can state a whole tuple, set or interval.
        sides = [structure.sides(own[0]) if len(own) == 1 else [", ".join(own)] for own in (expected, given)]
        if all(sides) and max(map(len, sides)) > 1:
            if _same_equation(sides[0], sides[1], rounded="approx" in answer):
                return True
        elif _same_parts(expected, given):
            return True
    return False


def _as_intervals(parts: Sequence[str], whole: str) -> list[str]:
    """`x < 1 or x > 3` is one union, and `x > 1 and x < 3` one interval."""
    solved = [found for part in parts if (found := structure.interval(part))]
    if not solved or len(solved) < len(parts) or len({name for name, _ in solved}) > 1:
        return list(parts)
    intervals = [interval for _, interval in solved]
    for above, below in (intervals, intervals[::-1]) if len(intervals) == 2 and not re.search(_OR, whole) else ():
        low, high = above.removesuffix(r", \infty)"), below.removeprefix(r"(-\infty, ")
        if low != above and high != below and symbolic.is_less(low[1:], high[:-1]):
            intervals = [f"{low}, {high}"]
    return [rf"{solved[0][0]} \in " + r" \cup ".join(intervals)]


def _same_parts(expected: list[str], given: list[str]) -> bool:
    """A list or a set is in any order, with its repeats. A tuple, and values of several names, are in order."""
    (gold_brackets, expected), (brackets, given) = _unwrapped(expected), _unwrapped(given)
    if len(expected) != len(given) or not expected:
        return False
    names = [{found[0] for part in parts if len(found := structure.sides(part)) > 1} for parts in (expected, given)]
    if gold_brackets in ("", "{}") and brackets in ("", "{}"):
        in_order = len(names[0]) > 1 and not names[1] and not any("_" in name for name in names[0])
        return all(map(_same_value, expected, given)) if in_order else _match(expected, given)
    if not brackets and names[1] in ({*"xyz"[: len(given)]}, {*"abcd"[: len(given)]}):
        given = sorted(given)  # `y = 2, x = 1` is (1, 2)
    alike = gold_brackets == brackets or (gold_brackets, brackets) == ("()", "")
    alike |= (gold_brackets, brackets) == ("", "()") and len(names[0]) > 1
    alike |= len(expected) > 2 and {gold_brackets, brackets} == {"()", "[]"}  # no interval
    return alike and all(map(_same_value, expected, given))


def _unwrapped(parts: list[str]) -> tuple[str, list[str]]:
    found = structure.bracketed(parts[0]) if len(parts) == 1 else None
    return found or ("", parts)


def _match(expected: list[str], given: list[str]) -> bool:
    left = list(given)
    for part in expected:
        # Equal text first, which is cheap.
        match = part if part in left else next((other for other in left if _same_value(part, other)), None)
        if match is None:
            return False
        left.remove(match)
    return True


def _same_value(gold: str, answer: str) -> bool:
    if (verdict := exact_verdict(gold, answer)) is not None:
        return verdict
    (gold_letter, gold_rest), (letter, rest) = structure.choice(gold), structure.choice(answer)
    if letter and gold_letter:
        said = structure.words(rest) or ()
        if structure.choice(rest)[0] or any(word in tuple("BCDE") for word in said):
            return False
        return letter == gold_letter and (not (rest and gold_rest) or _same_value(gold_rest, rest))
    if (letter and rest) or (gold_letter and gold_rest):
        return _same_value(gold_rest or gold, rest or answer)

    gold_sides, sides = structure.sides(gold), structure.sides(answer)
    if not gold_sides or not sides:
        return False
    if (gold_sides, sides) != ([gold], [answer]):
        return _same_equation(gold_sides, sides, rounded="approx" in answer)
    unions = [structure.split(text, r"\\cup(?![a-z])") for text in (gold, answer)]
    if len(unions[0]) == len(unions[1]) > 1:
        return _match(*unions)
    if len(unions[0]) == len(unions[1]) and (structure.bracketed(gold) or structure.bracketed(answer)):
        is_matrix = r"\begin" in gold + answer
        return not is_matrix and _same_parts([gold], [answer])
    return _same_quantity(gold, answer)


def _same_equation(gold: list[str], answer: list[str], rounded: bool) -> bool:
    """`x = 9` and `4 + 5 = 9` state 9. `3x = 9` does not."""
    gold_is_solved = len(gold) == 1 or structure.is_name(gold[0])
    named = len(answer) > 1 and structure.is_name(answer[0])
    if len(gold) > 1 and len(answer) > 1:
        if gold_is_solved and named and without_spacing(gold[0]) == without_spacing(answer[0]):
            return _same_equation(gold[-1:], answer[1:], rounded)
        if gold_is_solved and not structure.has_variable(gold[-1]):
            return _same_value(gold[0], answer[0]) and _same_equation(gold[-1:], answer[1:], rounded)
        if _same_value(gold[0], answer[0]) and _same_value(gold[-1], answer[-1]):
            return True
        if not structure.has_variable(" ".join(gold)):  # all true sums would be one equation
            return False
        equations = [f"{sides[0]} = {sides[-1]}" for sides in (gold, answer)]
        return not _leaves_work(*equations) and symbolic.are_equal(*equations)
    if not gold_is_solved:
        return False
    *steps, result = answer[named:]
    bare = [structure.unit(side, is_gold=False)[0] for side in (*steps, result)]
    if not all(
        symbolic.are_close(step, bare[-1]) if rounded else symbolic.are_equal(bare[-1], step) for step in bare[:-1]
    ):
        return False
    return any(are_equal(gold[-1], side) for side in ([*steps[-1:], result] if rounded else [result]))


def _same_quantity(gold: str, answer: str) -> bool:
    gold_words, said = structure.words(gold), structure.words(answer)
    if gold_words and said and not _PRODUCT.fullmatch(gold):
        expected, given = "".join(gold_words), "".join(said)
        return expected == given or (
            len(expected) > 1 and (expected[1:].islower() or expected.isupper()) and expected.lower() == given.lower()
        )
    if (
        gold_words
        and said
        and len("".join(gold_words)) > 1
        and "".join(gold_words) == "".join(said).lower()
        and said[0][1:].islower()
    ):
        return True

    (expected, gold_unit), (given, unit) = structure.unit(gold, is_gold=True), structure.unit(answer, is_gold=False)
    if gold_unit and unit and gold_unit != unit:
        return False
    clocks = [_CLOCK.fullmatch(without_spacing(value)) for value in (expected, given)]
    if all(clocks) or {gold_unit, unit} & {"am", "pm"}:
        return bool(clocks[0] and clocks[1] and clocks[0][1] == clocks[1][1]) or expected.removesuffix(
            ":00"
        ) == given.removesuffix(":00")
    numerals = [_IN_A_BASE.fullmatch(without_spacing(value)) for value in (expected, given)]
    bases = [numeral and (numeral[2] or numeral[3]) for numeral in numerals]
    if any(bases):  # like a unit, a base may be left out, but not differ
        return bool(
            numerals[0]
            and numerals[1]
            and numerals[0][1] == numerals[1][1]
            and (bases[0] == bases[1] or not all(bases))
        )
    readings = [(expected, given)]
    if (gold_unit == "%") != (unit == "%"):
        readings.append((rf"({expected})/100", given) if gold_unit == "%" else (expected, rf"({given})/100"))
    if (
        bool(gold_unit) != bool(unit)
        and "%" not in (gold_unit, unit)
        and structure.has_variable(given if gold_unit else expected)
    ):
        readings.append((gold, answer))  # the unit was an upright variable
    return any(_same_expression(*reading) for reading in readings)


def _same_expression(gold: str, answer: str) -> bool:
    if (verdict := exact_verdict(gold, answer)) is not None:
        return verdict
    return not _leaves_work(gold, answer) and symbolic.are_equal(gold, answer)


def _leaves_work(gold: str, answer: str) -> bool:
    is_rounded = plain_number(gold) is not None and re.search(r"\.\d{4}", gold)
    kinds = _WORK if is_rounded else _WORK + _FUNCTIONS
    return any(kind.search(answer) and not kind.search(gold) for kind in kinds)


def is_readable(gold: str) -> bool:
    def readable(part: str) -> bool:
        if found := structure.bracketed(part):
            return all(map(readable, found.parts))
        letter, rest = structure.choice(part)
        value = structure.unit(rest, is_gold=True)[0]
        return bool(letter or structure.words(value) or symbolic.is_readable(value))

    return all(map(readable, structure.list_parts(gold) or [gold]))
