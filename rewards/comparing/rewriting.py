"""The verdict on an answer, given its prompt. Copying the problem must earn nothing.

Asked to simplify 6/8, the answer 6/8 has the gold's value and is still wrong. So where the prompt already holds the
gold's value in another form, the answer's form counts too.
"""

import re
from collections.abc import Iterable
from functools import partial

from ..reading import structure, words
from ..reading.numbers import POWER, plain_number
from ..reading.prompts import Prompt, read_prompt
from .answers import Comparison
from .finished import EVERYDAY_KINDS, has_the_golds_form, is_as_finished, is_finished_number

# One number cannot be a copy of a long sum, a factorial or a tower of powers, and these can take long to work out.
_COSTLY = re.compile(r"\\(?:sum|prod|i+nt|lim|[dt]?binom)(?![a-z])|!|\^ ?[{(][^})]*\^|\^ ?\{?\d{5}")

_SAME_VALUE = Comparison(lambda gold, answer: True)
_SAME_FORM = Comparison(has_the_golds_form, converts=False)


def is_right(gold: str, answer: str, prompt_text: str = "") -> bool:
    prompt = read_prompt(prompt_text)
    formulas = (*prompt.formulas, *prompt.choices)
    comparison = Comparison(is_as_finished, formulas, keeps_order=_order_is_the_answer(gold, prompt))
    return comparison.same(gold, answer) and _rewrites_what_was_asked(gold, answer, prompt)


def _order_is_the_answer(gold: str, prompt: Prompt) -> bool:
    """The prompt asks for an order, or it holds the gold's own list in another order."""
    parts = structure.list_parts(gold)
    if len(parts) < 2 or structure.lists_alternatives(gold):
        return False
    lists = (structure.list_parts(formula) for formula in prompt.formulas)
    return prompt.asks_for_order or any(listed != parts and sorted(listed) == sorted(parts) for listed in lists)


def _rewrites_what_was_asked(gold: str, answer: str, prompt: Prompt) -> bool:
    formulas = (*prompt.formulas, *prompt.choices)
    if not formulas or Comparison(has_the_golds_form, formulas, converts=False).same(gold, answer):
        return True
    in_question, in_choices = _expressions(prompt.formulas), _expressions(prompt.choices)

    # Numbers are cheap to compare, and they alone decide on a finished number. So nothing else is worked out for one.
    numbers = _to_be_rewritten(gold, filter(plain_number, in_question), filter(plain_number, in_choices))
    given_kinds = {number.kind for number in map(plain_number, numbers) if number}
    # Beside another number of its value, a gold such as 2^6 is the result of a conversion.
    required_kinds = {"power", "scientific", "mixed"} if numbers else prompt.named_kinds
    is_finished = partial(is_finished_number, allowed_kinds=EVERYDAY_KINDS - given_kinds, required_kinds=required_kinds)
    if Comparison(is_finished, formulas, converts=False).same(gold, answer):
        return True

    if _states_one_number(answer):
        in_question, in_choices = (
            [one for one in found if not _COSTLY.search(one)] for found in (in_question, in_choices)
        )
    return not _to_be_rewritten(gold, in_question, in_choices)


def _expressions(formulas: Iterable[str]) -> list[str]:
    """Each formula, each of its sides, and each power of numerals in it."""
    found = []
    for formula in formulas:
        found += [formula, *structure.sides(formula), *(power[0] for power in POWER.finditer(formula))]
    return list(dict.fromkeys(found))


def _to_be_rewritten(gold: str, in_question: Iterable[str], in_choices: Iterable[str]) -> list[str]:
    """The prompt's expressions that have the value of the gold, or of a part of it, in another form."""
    in_question, in_choices = list(in_question), list(in_choices)
    found = []
    for part in dict.fromkeys([gold, *structure.list_parts(gold)]):
        equal = [one for one in in_question if _SAME_VALUE.same(part, one)]
        equal_choices = [one for one in in_choices if _SAME_VALUE.same(part, one)]
        # A single choice of this value is the right one. If there are several, their forms tell them apart.
        if any(not _SAME_FORM.same(equal_choices[0], other) for other in equal_choices[1:]):
            equal += equal_choices
        found += [one for one in equal if not _SAME_FORM.same(part, one)]
    return found


def _states_one_number(answer: str) -> bool:
    last_side = (structure.sides(words.without_prose(answer)) or [""])[-1]
    return plain_number(words.unit(last_side, is_gold=False)[0]) is not None
