"""Whether a normalized answer says what the gold says, part by part."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

from ..reading import structure, trees, words
from ..reading.notation import without_spacing
from ..reading.numbers import plain_number
from . import values
from .chains import stated_values

_OR = re.compile(r"\b(?:l?or|vee)\b")
_APPROX = re.compile(r"\\approx|\\simeq")
_UNION = r"\\cup(?![a-z])"
# A few small letters are a product. Anything else is a word, a name or an ordering.
_PRODUCT = re.compile(r"(?!(?:yes|no|odd|all|red|one|two|six|ten|up)$)(?:[a-z] ?){1,3}|[A-Za-z](?: [A-Za-z])+")
_RESIDUE = re.compile(r"(?:[A-Za-z] ?\\equiv ?)?(\d+) ?(?:\\pmod ?\{?(\d+)\}?|\( ?\\mod ?(\d+)\))")
_CLOCK = re.compile(r"\d{1,2}:[0-5]\d")
_IN_A_BASE = re.compile(r"\(?(-?[\d.]+|[\dA-F]{2,}(?=\)?(?:_\{?1[1-6]\}?)?$))\)?(?:_(\d+)|_\{(\d+)\})?")
_LAYOUT = re.compile(r"[ (){}]|\\cdot|\\times")
_UNORDERED_BRACKETS = ("", "{}")


@dataclass(frozen=True)
class Comparison:
    """`same` takes both texts apart, from lists through equations and quantities down to single expressions."""

    accepts: Callable[[str, str], bool]  # what a gold's and an answer's expression need besides the same value
    prompt_formulas: Sequence[str] = ()
    converts: bool = True  # whether one notation may stand for another, such as an inequality for an interval
    keeps_order: bool = False  # whether a list without brackets must be in the gold's order

    def same(self, gold: str, answer: str) -> bool:
        gold_verdict = words.yes_or_no(gold)
        if gold_verdict and not any(map(str.isdigit, gold)):
            return gold_verdict == words.yes_or_no(answer)

        gold, gold_domain = words.quantified(words.without_prose(gold))
        answer, answer_domain = words.quantified(words.without_prose(answer))
        if gold_domain and answer_domain and gold_domain != answer_domain:
            return False
        gold, answer = structure.condition(gold), structure.condition(answer)
        if "mod" not in gold:
            answer = _without_modulus(answer)
        if self.same_list(gold, answer):
            return True

        gold_parts = structure.list_parts(gold)
        is_stated_twice = len(gold_parts) == 2 and bool(_OR.search(gold)) and values.same_value(*gold_parts)
        return is_stated_twice and any(self.same(part, answer) for part in gold_parts)

    def same_list(self, gold: str, answer: str) -> bool:
        """A single value is a list of one. `1,200` in an answer is tried as one number and as two."""
        gold_parts = structure.list_parts(gold)
        expected = as_intervals(gold_parts, gold)
        readings = dict.fromkeys(tuple(structure.list_parts(answer, thousands)) for thousands in (True, False))
        for answer_parts in map(list, readings):
            given = as_intervals(answer_parts, answer)
            only_one_was_converted = (expected == gold_parts) != (given == answer_parts)
            if only_one_was_converted and not self.converts:
                continue
            # One equation can state a whole tuple, set or interval.
            gold_sides, answer_sides = _sides_of_list(expected), _sides_of_list(given)
            if gold_sides and answer_sides and max(len(gold_sides), len(answer_sides)) > 1:
                agree = self.same_equation(gold_sides, answer_sides, answer)
            else:
                agree = self.same_parts(expected, given)
            if agree:
                return True
        return False

    def same_parts(self, expected: list[str], given: list[str]) -> bool:
        """A list or a set is in any order, with its repeats. A tuple, and values of several names, are in order."""
        if len(expected) == len(given) == 1:
            gold, answer = structure.matrices_as_tuples(expected[0], given[0])
            expected, given = [gold], [answer]
        gold_brackets, expected = structure.unwrapped(expected)
        answer_brackets, given = structure.unwrapped(given)
        if len(expected) != len(given) or not expected:
            return False
        gold_names, answer_names = _names(expected), _names(given)

        if gold_brackets in _UNORDERED_BRACKETS and answer_brackets in _UNORDERED_BRACKETS:
            # `x = 1, y = 2` has an order. `x_1 = 1, x_2 = 2` only numbers the solutions.
            names_give_an_order = len(gold_names) > 1 and not any("_" in name for name in gold_names)
            is_ordered = names_give_an_order or (self.keeps_order and not gold_brackets)
            if is_ordered and not answer_names:
                return all(map(self.same_part, expected, given))
            return self.same_in_any_order(expected, given)

        if not answer_brackets and answer_names in (set("xyz"[: len(given)]), set("abcd"[: len(given)])):
            given = sorted(given)  # `y = 2, x = 1` is (1, 2)
        brackets = (gold_brackets, answer_brackets)
        brackets_agree = (
            gold_brackets == answer_brackets
            or brackets == ("()", "")
            or (brackets == ("", "()") and len(gold_names) > 1)
            or (set(brackets) == {"()", "[]"} and len(expected) > 2)  # too long for an interval
        )
        return brackets_agree and all(map(self.same_part, expected, given))

    def same_in_any_order(self, expected: list[str], given: list[str]) -> bool:
        unmatched = list(given)
        for part in expected:
            equal_parts = (other for other in unmatched if self.same_part(part, other))
            match = part if part in unmatched else next(equal_parts, None)
            if match is None:
                return False
            unmatched.remove(match)
        return True

    def same_part(self, gold: str, answer: str) -> bool:
        gold, answer = structure.matrices_as_tuples(words.without_prose(gold), words.without_prose(answer))
        if without_spacing(gold) == without_spacing(answer):
            return True
        if (verdict := self.same_choice(gold, answer)) is not None:
            return verdict

        gold_sides, answer_sides = structure.sides(gold), structure.sides(answer)
        if gold_sides != [gold] or answer_sides != [answer]:
            return bool(gold_sides and answer_sides) and self.same_equation(gold_sides, answer_sides, answer)

        gold_sets, answer_sets = structure.split(gold, _UNION), structure.split(answer, _UNION)
        if len(gold_sets) == len(answer_sets):
            if len(gold_sets) > 1:
                return self.same_in_any_order(gold_sets, answer_sets)
            if structure.bracketed(gold) or structure.bracketed(answer):
                return self.same_parts([gold], [answer])

        if (verdict := same_words(gold, answer)) is not None:
            return verdict
        return self.same_quantity(gold, answer)

    def same_choice(self, gold: str, answer: str) -> bool | None:
        """Of a choice with its value, either counts. None if there is no choice."""
        gold_letter, gold_value = words.choice(gold)
        answer_letter, answer_value = words.choice(answer)
        if gold_letter and answer_letter:
            later_words = words.words(answer_value) or ()
            names_another_letter = words.choice(answer_value)[0] or any(word in tuple("BCDE") for word in later_words)
            if answer_letter != gold_letter or names_another_letter:
                return False
            return not (gold_value and answer_value) or self.same(gold_value, answer_value)
        if (answer_letter and answer_value) or (gold_letter and gold_value):
            return self.same_part(gold_value or gold, answer_value or answer)
        return None

    def same_equation(self, gold: list[str], answer: list[str], written: str) -> bool:
        """`x = 9` and `4 + 5 = 9` state 9. `3x = 9` does not, unless the prompt asks for `3x`.

        `gold` and `answer` are lists of sides, and `written` is the answer's text.
        """
        if len(gold) > 1 and any(map(structure.is_inequality, gold)):  # `3 > 2 = √4` is a chain, and all of it counts
            return len(gold) == len(answer) and all(map(self.same_part, gold, answer))
        gold_is_named = len(gold) > 1 and structure.is_name(gold[0])
        answer_is_named = len(answer) > 1 and structure.is_name(answer[0])
        gold_is_solved = not structure.has_variable(gold[-1] if gold_is_named else " ".join(gold))

        if len(gold) > 1 and len(answer) > 1:
            answer = with_the_golds_arguments(gold[0], answer)
            if gold_is_named and (gold_is_solved or without_spacing(gold[0]) == without_spacing(answer[0])):
                return self.same_part(gold[0], answer[0]) and self.states_value(gold[1:], answer[1:], written)
            if self.same_part(gold[0], answer[0]) and self.same_part(gold[-1], answer[-1]):
                return True
            if not gold_is_solved:
                return self.same_expression(f"{gold[0]} = {gold[-1]}", f"{answer[0]} = {answer[-1]}")
            if not answer_is_named:  # as equations, all true sums would be the same
                return False
        if len(gold) > 1 and not (gold_is_named or gold_is_solved):
            return False

        if answer_is_named and structure.bracketed(answer[0]) and len(structure.list_parts(gold[-1])) > 1:
            gold = [f"({gold[-1]})"]  # the names in `(a, b) = (4, 5)` give the list its order
        starts_with_a_name = answer_is_named or (len(answer) > 1 and self.is_asked_for(answer[0]))
        return self.states_value(gold, answer[1:] if starts_with_a_name else answer, written)

    def is_asked_for(self, side: str) -> bool:
        """As `m + n` is in "find $m + n$"."""
        formulas = (_LAYOUT.sub("", formula) for formula in self.prompt_formulas)
        return structure.has_variable(side) and _LAYOUT.sub("", side) in formulas

    def states_value(self, gold: list[str], answer: list[str], written: str) -> bool:
        """The gold's last side counts. So does the one before it, if the gold states its value twice."""
        gold_values = gold[-1:]
        if len(gold) > 1 and not structure.has_variable(gold[-2]) and not structure.is_name(gold[-2]):
            is_only_the_working = plain_number(gold[-1]) and values.same_value(gold[-2], gold[-1])
            gold_values = gold_values if is_only_the_working else gold[-2:]
        answer_values = stated_values(answer, has_approx=bool(_APPROX.search(written)))
        return any(self.same(*pair) for pair in product(gold_values, answer_values))

    def same_quantity(self, gold: str, answer: str) -> bool:
        """A unit, a base or a percent sign may be left out on one side, but may not differ."""
        expected, gold_unit = words.unit(gold, is_gold=True)
        given, answer_unit = words.unit(answer, is_gold=False)
        if gold_unit and answer_unit and gold_unit != answer_unit:
            return False
        are_clock_times = all(_CLOCK.fullmatch(without_spacing(value)) for value in (expected, given))
        if are_clock_times or {gold_unit, answer_unit} & {"am", "pm"}:
            return _short_clock_time(expected) == _short_clock_time(given)
        if (verdict := same_in_a_base(expected, given)) is not None:
            return verdict

        readings = [(expected, given)]
        if (gold_unit == "%") != (answer_unit == "%") and self.converts:
            readings.append((_hundredths(expected), given) if gold_unit == "%" else (expected, _hundredths(given)))
        elif bool(gold_unit) != bool(answer_unit) and structure.has_variable(given if gold_unit else expected):
            readings.append((gold, answer))  # the unit was an upright variable
        return any(self.same_expression(*reading) for reading in readings)

    def same_expression(self, gold: str, answer: str) -> bool:
        gold, answer = _ratio_as_fraction(gold), _ratio_as_fraction(answer)
        if without_spacing(gold) == without_spacing(answer):
            return True
        if plain_number(gold):  # the cheaper test comes first
            return self.accepts(gold, answer) and values.same_value(gold, answer)
        names_in_prompt = structure.variables(" ".join(self.prompt_formulas))
        spellings = values.with_free_names_matched(gold, answer, names_in_prompt)
        return any(values.same_value(gold, spelling) and self.accepts(gold, spelling) for spelling in spellings)


def with_the_golds_arguments(gold_name: str, sides: list[str]) -> list[str]:
    """`f(n) = 3n` from `f(m) = 3m`."""
    gold_arguments, arguments = _arguments(gold_name), _arguments(sides[0])
    other_variables = structure.variables(" ".join(sides)) - set(arguments)
    if len(gold_arguments) != len(arguments) or other_variables & set(gold_arguments):
        return sides
    new_names = dict(zip(arguments, gold_arguments, strict=True))
    return [structure.renamed(side, new_names) for side in sides]


def as_intervals(parts: Sequence[str], whole: str) -> list[str]:
    """`x < 1 or x > 3` is one union, as is `x < 1 or x = 3`, and `x > 1 and x < 3` one interval."""
    equations = [sides for part in parts if len(sides := structure.split(part, "=")) == 2]
    points = [(name, rf"\{{{value}\}}") for name, value in equations]
    solved = [found for part in parts if (found := structure.interval(part))]
    names = {name for name, _ in solved + points}
    if not solved or len(solved + points) != len(parts) or len(names) > 1:
        return list(parts)
    intervals = [interval for _, interval in solved + points]
    if len(intervals) == 2 and not _OR.search(whole):
        overlap = _overlap(intervals[0], intervals[1]) or _overlap(intervals[1], intervals[0])
        intervals = [overlap] if overlap else intervals
    return [rf"{names.pop()} \in " + r" \cup ".join(intervals)]


def same_words(gold: str, answer: str) -> bool | None:
    """A word may change its case. Letters and orderings keep theirs. None unless both are words."""
    expected, given = ("".join(words.words(text) or ()) for text in (gold, answer))
    if not expected or not given:
        return None
    is_product = _PRODUCT.fullmatch(gold)
    is_in_capitals = len(expected) > 1 and expected.isupper()
    is_a_word = given[1:].islower() if is_product else expected[1:].islower() or is_in_capitals
    if expected == given or (is_a_word and expected.lower() == given.lower()):
        return True
    return None if is_product else False


def same_in_a_base(gold: str, answer: str) -> bool | None:
    """`52_8` and `52` are the same. None if neither names a base."""
    expected, given = (_IN_A_BASE.fullmatch(without_spacing(value)) for value in (gold, answer))
    bases = {numeral[2] or numeral[3] for numeral in (expected, given) if numeral} - {None}
    if not bases:
        return None
    return expected is not None and given is not None and expected[1] == given[1] and len(bases) == 1


def is_readable(gold: str) -> bool:
    _, parts = structure.unwrapped(structure.list_parts(gold))
    if len(parts) > 1:
        return all(map(is_readable, parts))
    letter, rest = words.choice(gold)
    value, _ = words.unit(rest, is_gold=True)
    if letter or words.words(value):
        return True
    before_approx = _APPROX.split(value)[0] or _APPROX.sub("", value)
    return trees.value_tree(before_approx) is not None


def _without_modulus(answer: str) -> str:
    """2 from `2 (mod 5)`. A number that is not reduced keeps its modulus."""
    residue = _RESIDUE.fullmatch(answer)
    return residue[1] if residue and int(residue[1]) < int(residue[2] or residue[3]) else answer


def _sides_of_list(parts: list[str]) -> list[str]:
    return structure.sides(parts[0]) if len(parts) == 1 else [", ".join(parts)]


def _names(parts: list[str]) -> set[str]:
    """The left sides of the parts that are equations."""
    return {sides[0] for sides in map(structure.sides, parts) if len(sides) > 1}


def _arguments(name: str) -> list[str]:
    """Of a function or a sequence's term."""
    head = structure.FUNCTION_OF.fullmatch(without_spacing(name))
    return (head[1] or head[2]).split(",") if head else []


def _overlap(above: str, below: str) -> str | None:
    """`(1, 3]` from `(1, ∞)` and `(-∞, 3]`."""
    low, high = above.removesuffix(r", \infty)"), below.removeprefix(r"(-\infty, ")
    do_overlap = low != above and high != below and values.is_less(low[1:], high[:-1])
    return f"{low}, {high}" if do_overlap else None


def _short_clock_time(time: str) -> str:
    return without_spacing(time).removeprefix("0").removesuffix(":00")


def _ratio_as_fraction(text: str) -> str:
    fraction = text.replace(":", "/")
    return fraction if plain_number(fraction) else text


def _hundredths(text: str) -> str:
    number = plain_number(text)
    if number and number.kind in ("whole", "decimal", "fraction", "mixed"):
        return rf"{text} \times 10^{{-2}}" if number.last_place else str(number.value / 100)
    return f"({text})/100"
