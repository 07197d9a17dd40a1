"""Whether a normalized answer says what the gold says, part by part."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product

from ..reading import structure, trees, words
from ..reading.notation import without_spacing
from ..reading.numbers import POWER, plain_number
from . import values
from .finished import has_the_golds_form, is_as_finished

_OR, _ABOUT, _UNION = re.compile(r"\b(?:l?or|vee)\b"), re.compile(r"\\approx|\\simeq"), r"\\cup(?![a-z])"
# A few small letters are a product. Anything else is a word, a name or an ordering.
_PRODUCT = re.compile(r"(?!(?:yes|no|odd|all|red|one|two|six|ten|up)$)(?:[a-z] ?){1,3}|[A-Za-z](?: [A-Za-z])+")
_RESIDUE = re.compile(r"(?:[A-Za-z] ?\\equiv ?)?(\d+) ?(?:\\pmod ?\{?(\d+)\}?|\( ?\\mod ?(\d+)\))")
_CLOCK = re.compile(r"\d{1,2}:[0-5]\d")
_IN_A_BASE = re.compile(r"\(?(-?[\d.]+|[\dA-F]{2,}(?=\)?(?:_\{?1[1-6]\}?)?$))\)?(?:_(\d+)|_\{(\d+)\})?")
_LAYOUT = re.compile(r"[ (){}]|\\cdot|\\times")


def is_right(gold: str, answer: str, prompt: str = "") -> bool:
    comparison = Comparison(is_as_finished, structure.formulas(prompt))
    return comparison.same(gold, answer) and comparison.rewrites_what_was_asked(gold, answer)


@dataclass(frozen=True)
class Comparison:
    accepts: Callable[[str, str], bool]  # what two expressions need beside the same value
    prompt: Sequence[str] = ()  # its formulas
    converts: bool = True  # whether one notation may stand for another, such as an inequality for an interval

    def rewrites_what_was_asked(self, gold: str, answer: str) -> bool:
        """Where a formula of the prompt already equals the gold, the answer must have the gold's form."""
        strictly, loosely = Comparison(has_the_golds_form, self.prompt, converts=False), Comparison(lambda *_: True)
        if not self.prompt or strictly.same(gold, answer):
            return True
        held = {part for whole in self.prompt for part in (whole, *structure.sides(whole))}
        held |= {power[0] for whole in self.prompt for power in POWER.finditer(whole)}
        equal = [one for one, part in product(held, {gold, *structure.list_parts(gold)}) if loosely.same(part, one)]
        kinds = [number.kind for number in map(plain_number, equal) if number]
        return not equal or replace(strictly, accepts=partial(has_the_golds_form, ruled_out=kinds)).same(gold, answer)

    def same(self, gold: str, answer: str) -> bool:
        if (verdict := words.yes_or_no(gold)) and not any(map(str.isdigit, gold)):
            return verdict == words.yes_or_no(answer)
        (gold, gold_domain), (answer, domain) = (words.quantified(words.without_prose(text)) for text in (gold, answer))
        if gold_domain and domain and gold_domain != domain:
            return False
        gold, answer = structure.condition(gold), structure.condition(answer)
        if "mod" not in gold and (residue := _RESIDUE.fullmatch(answer)):
            answer = residue[1] if int(residue[1]) < int(residue[2] or residue[3]) else answer
        listed = structure.list_parts(gold)
        expected = as_intervals(listed, gold)
        for parts in dict.fromkeys(tuple(structure.list_parts(answer, thousands)) for thousands in (True, False)):
            given = as_intervals(parts, answer)
            # One equation can state a whole tuple, set or interval.
            sides = [structure.sides(own[0]) if len(own) == 1 else [", ".join(own)] for own in (expected, given)]
            is_equation = all(sides) and max(map(len, sides)) > 1
            agree = self.same_equation(sides[0], sides[1], answer) if is_equation else self.same_parts(expected, given)
            if agree and (self.converts or (expected == listed) == (given == list(parts))):
                return True
        is_stated_twice = len(listed) == 2 and bool(_OR.search(gold)) and values.same_value(*listed)
        return is_stated_twice and any(self.same(part, answer) for part in listed)

    def same_parts(self, expected: list[str], given: list[str]) -> bool:
        """A list or a set is in any order, with its repeats. A tuple, and values of several names, are in order."""
        if len(expected) == len(given) == 1:
            expected, given = ([text] for text in structure.matrices_as_tuples(expected[0], given[0]))
        (gold_brackets, expected), (brackets, given) = structure.unwrapped(expected), structure.unwrapped(given)
        if len(expected) != len(given) or not expected:
            return False
        names = [{found[0] for part in own if len(found := structure.sides(part)) > 1} for own in (expected, given)]
        if gold_brackets in ("", "{}") and brackets in ("", "{}"):
            in_order = len(names[0]) > 1 and not names[1] and not any("_" in name for name in names[0])
            return all(map(self.same_part, expected, given)) if in_order else self._match(expected, given)
        if not brackets and names[1] in ({*"xyz"[: len(given)]}, {*"abcd"[: len(given)]}):
            given = sorted(given)  # `y = 2, x = 1` is (1, 2)
        alike = gold_brackets == brackets or (gold_brackets, brackets) == ("()", "")
        alike |= (gold_brackets, brackets) == ("", "()") and len(names[0]) > 1
        alike |= len(expected) > 2 and {gold_brackets, brackets} == {"()", "[]"}  # no interval
        return alike and all(map(self.same_part, expected, given))

    def _match(self, expected: list[str], given: list[str]) -> bool:
        left = list(given)
        for part in expected:
            match = part if part in left else next((other for other in left if self.same_part(part, other)), None)
            if match is None:
                return False
            left.remove(match)
        return True

    def same_part(self, gold: str, answer: str) -> bool:
        gold, answer = structure.matrices_as_tuples(words.without_prose(gold), words.without_prose(answer))
        if without_spacing(gold) == without_spacing(answer):
            return True
        if (verdict := self.same_choice(gold, answer)) is not None:
            return verdict
        gold_sides, sides = structure.sides(gold), structure.sides(answer)
        if (gold_sides, sides) != ([gold], [answer]):
            return bool(gold_sides and sides) and self.same_equation(gold_sides, sides, answer)
        unions = [structure.split(text, _UNION) for text in (gold, answer)]
        if len(unions[0]) == len(unions[1]) > 1:
            return self._match(*unions)
        if len(unions[0]) == len(unions[1]) and (structure.bracketed(gold) or structure.bracketed(answer)):
            return self.same_parts([gold], [answer])
        return self.same_quantity(gold, answer) if (verdict := same_words(gold, answer)) is None else verdict

    def same_choice(self, gold: str, answer: str) -> bool | None:
        """Of a choice with its value, either counts. None if there is no choice."""
        (gold_letter, gold_rest), (letter, rest) = words.choice(gold), words.choice(answer)
        if letter and gold_letter:
            names_two = words.choice(rest)[0] or any(word in tuple("BCDE") for word in words.words(rest) or ())
            return letter == gold_letter and not names_two and (not (rest and gold_rest) or self.same(gold_rest, rest))
        has_a_value = (letter and rest) or (gold_letter and gold_rest)
        return self.same_part(gold_rest or gold, rest or answer) if has_a_value else None

    def same_equation(self, gold: list[str], answer: list[str], written: str) -> bool:
        """`x = 9` and `4 + 5 = 9` state 9. `3x = 9` does not, unless the prompt asks for `3x`."""
        gold_is_named, is_named = (len(sides) > 1 and structure.is_name(sides[0]) for sides in (gold, answer))
        is_solved = not structure.has_variable(gold[-1] if gold_is_named else " ".join(gold))
        if len(gold) > 1 and len(answer) > 1:
            answer = with_the_golds_arguments(gold[0], answer)
            if gold_is_named and (is_solved or without_spacing(gold[0]) == without_spacing(answer[0])):
                return self.same_part(gold[0], answer[0]) and self.states_value(gold[1:], answer[1:], written)
            if self.same_part(gold[0], answer[0]) and self.same_part(gold[-1], answer[-1]):
                return True
            if not (is_solved and is_named):  # all true sums would be one equation
                return not is_solved and self.same_expression(*(f"{own[0]} = {own[-1]}" for own in (gold, answer)))
        if len(gold) > 1 and not (gold_is_named or is_solved):
            return False
        if is_named and structure.bracketed(answer[0]) and len(structure.list_parts(gold[-1])) > 1:
            gold = [f"({gold[-1]})"]  # the names give the list its order
        is_asked_for = _LAYOUT.sub("", answer[0]) in (_LAYOUT.sub("", formula) for formula in self.prompt)
        is_named |= len(answer) > 1 and is_asked_for and structure.has_variable(answer[0])
        return self.states_value(gold, answer[1:] if is_named else answer, written)

    def states_value(self, gold: list[str], answer: list[str], written: str) -> bool:
        """The last side counts. So does the one before it, under ≈ or in a gold that states its value twice."""
        is_twice = len(gold) > 1 and not structure.has_variable(gold[-2]) and not structure.is_name(gold[-2])
        is_twice = is_twice and not (plain_number(gold[-1]) and values.same_value(*gold[-2:]))
        rounded = bool(_ABOUT.search(written))
        pairs = product(gold[-2:] if is_twice else gold[-1:], answer[-2:] if rounded else answer[-1:])
        return is_one_value(answer, rounded) and any(self.same(*pair) for pair in pairs)

    def same_quantity(self, gold: str, answer: str) -> bool:
        """A unit, a base or a percent sign may be left out on one side, but may not differ."""
        (expected, gold_unit), (given, unit) = words.unit(gold, is_gold=True), words.unit(answer, is_gold=False)
        if gold_unit and unit and gold_unit != unit:
            return False
        clocks = [_CLOCK.fullmatch(without_spacing(value)) for value in (expected, given)]
        if all(clocks) or {gold_unit, unit} & {"am", "pm"}:
            return len({without_spacing(time).removeprefix("0").removesuffix(":00") for time in (expected, given)}) == 1
        numerals = [_IN_A_BASE.fullmatch(without_spacing(value)) for value in (expected, given)]
        if any(bases := [numeral and (numeral[2] or numeral[3]) for numeral in numerals]):
            same_digits = numerals[0] and numerals[1] and numerals[0][1] == numerals[1][1]
            return bool(same_digits) and (bases[0] == bases[1] or not all(bases))
        readings = [(expected, given)]
        if (gold_unit == "%") != (unit == "%") and self.converts:
            readings.append((_hundredths(expected), given) if gold_unit == "%" else (expected, _hundredths(given)))
        elif bool(gold_unit) != bool(unit) and structure.has_variable(given if gold_unit else expected):
            readings.append((gold, answer))  # the unit was an upright variable
        return any(self.same_expression(*reading) for reading in readings)

    def same_expression(self, gold: str, answer: str) -> bool:
        gold, answer = (ratio if plain_number(ratio := text.replace(":", "/")) else text for text in (gold, answer))
        if without_spacing(gold) == without_spacing(answer):
            return True
        if plain_number(gold):  # the cheaper test comes first
            return self.accepts(gold, answer) and values.same_value(gold, answer)
        spellings = values.with_free_names_matched(gold, answer, structure.variables(" ".join(self.prompt)))
        return any(values.same_value(gold, own) and self.accepts(gold, own) for own in spellings)


def is_one_value(sides: Sequence[str], rounded: bool) -> bool:
    """Each side equals the next, or under ≈ one is a rounding of the other. Anything else is a hedge."""
    steps = [(a, b) for a, b in pairwise(words.unit(side, False)[0] for side in sides) if not values.same_value(b, a)]
    return all(rounded and (values.is_a_rounding(a, b) or values.is_a_rounding(b, a)) for a, b in steps)


def with_the_golds_arguments(name: str, sides: list[str]) -> list[str]:
    """`f(n) = 3n` from `f(m) = 3m`."""
    heads = [structure.FUNCTION_OF.fullmatch(without_spacing(head)) for head in (name, sides[0])]
    golds, own = ((head[1] or head[2]).split(",") if head else [] for head in heads)
    is_taken = (structure.variables(" ".join(sides)) - {*own}) & {*golds}
    names = dict(zip(own, golds, strict=True)) if len(golds) == len(own) and not is_taken else {}
    return [structure.renamed(side, names) for side in sides]


def as_intervals(parts: Sequence[str], whole: str) -> list[str]:
    """`x < 1 or x > 3` is one union, as is `x < 1 or x = 3`, and `x > 1 and x < 3` one interval."""
    points = [(s[0], rf"\{{{s[1]}\}}") for part in parts if len(s := structure.split(part, "=")) == 2]
    solved = [found for part in parts if (found := structure.interval(part))]
    if not solved or len(solved + points) != len(parts) or len({name for name, _ in solved + points}) > 1:
        return list(parts)
    intervals = [interval for _, interval in solved + points]
    for above, below in (intervals, intervals[::-1]) if len(intervals) == 2 and not _OR.search(whole) else ():
        low, high = above.removesuffix(r", \infty)"), below.removeprefix(r"(-\infty, ")
        if low != above and high != below and values.is_less(low[1:], high[:-1]):
            intervals = [f"{low}, {high}"]
    return [rf"{solved[0][0]} \in " + r" \cup ".join(intervals)]


def same_words(gold: str, answer: str) -> bool | None:
    """A word may change its case. Letters and orderings keep theirs. None unless both are words."""
    expected, given = ("".join(words.words(text) or ()) for text in (gold, answer))
    is_product = _PRODUCT.fullmatch(gold)
    is_a_word = given[1:].islower() if is_product else expected[1:].islower() or (expected[1:] and expected.isupper())
    if expected and (expected == given or (is_a_word and expected.lower() == given.lower())):
        return True
    return False if expected and given and not is_product else None


def _hundredths(text: str) -> str:
    if (number := plain_number(text)) and number.kind in ("whole", "decimal", "fraction", "mixed"):
        return rf"{text} \times 10^{{-2}}" if number.last_place else str(number.value / 100)
    return f"({text})/100"


def is_readable(gold: str) -> bool:
    if len(parts := structure.unwrapped(structure.list_parts(gold))[1]) > 1:
        return all(map(is_readable, parts))
    letter, rest = words.choice(gold)
    value = words.unit(rest, is_gold=True)[0]
    return bool(letter or words.words(value)) or trees.value_tree(value) is not None
