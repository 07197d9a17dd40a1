"""The math verifier: exact checks first, then math-verify in worker processes."""

import ast
import json
import logging
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .extraction import Completion, answer_texts, check_arguments, final_answers, final_boxes, prompt_text
from .forms import FORMS, asked_form
from .pool import Check, shared_pool
from .reading.notation import MAX_CHARACTERS, normalize, without_spacing
from .reading.numbers import plain_number, same_number
from .reading.structure import bracketed, list_parts

MAX_PROMPT_CHARACTERS = 20_000

_LIST_OF_TEXTS = re.compile(r"\s*\[\s*([\"'])")
# A tab or a line break can also be meant, so those count only before the rest of a common command.
_CUT_COMMAND = r"\t(?=imes|ext|heta|an(?![a-z]{2})|frac|riangle|au|o\b)|\r(?=ight|ho|angle|floor|ceil)|\n(?=eq\b|abla)"
_LOST_BACKSLASH = re.compile(rf"[\a\b\f\v](?=[a-z])|{_CUT_COMMAND}")
_ESCAPES = {"\a": r"\a", "\b": r"\b", "\f": r"\f", "\v": r"\v", "\t": r"\t", "\r": r"\r", "\n": r"\n"}


def math_reward(
    completions: Sequence[Completion],
    answer: Sequence[Any],
    format_credit: float = 0.0,
    log_metric: Callable[[str, float], None] | None = None,
    prompts: Sequence[Any] | None = None,
    answer_form: str | None = None,
    starts_in_think: bool | Sequence[bool] = False,
    **kwargs: Any,
) -> list[float]:
    """1.0 where the final answer equals the gold `answer`, else 0.0. docs/rewards.md has the rules.

    The answer stands in a box, in `<answer>` tags or in the form that its prompt asks for, unless `answer_form` fixes
    one. A wrong answer in the right form earns `format_credit`. A check past its time or memory limit counts as wrong.
    """
    prompts = prompts or [None] * len(completions)
    check_arguments(completions, format_credit, answer=answer, prompts=prompts)
    if answer_form not in (None, *FORMS):
        raise ValueError(f"answer_form must be one of {', '.join(FORMS)}, not {answer_form!r}.")
    golds = [gold_text(gold) for gold in answer]
    texts = answer_texts(completions, prompts, starts_in_think)
    checks = [_checks(*row, answer_form) for row in zip(texts, map(prompt_text, prompts), golds, strict=True)]
    verdicts = {check: _verdict_at_sight(*check[:2]) for of_row in checks for check in of_row}
    verdicts |= shared_pool().run(check for check, verdict in verdicts.items() if verdict is None)

    if timed_out := [check[1] for of_row in checks for check in of_row if verdicts[check] is None]:
        message = "%d math answers passed the limit of time (%g s) or memory and count as wrong, such as %.80r."
        logging.getLogger(__name__).warning(message, len(timed_out), shared_pool().seconds, timed_out[0])
    if log_metric is not None:
        log_metric("math/timeouts", len(timed_out))
    return [(1.0 if all(map(verdicts.get, of_row)) else format_credit) if of_row else 0.0 for of_row in checks]


def _checks(text: str, prompt: str, gold: str, form: str | None) -> list[Check]:
    """What must equal the gold: the final answer, or each of several boxes that are offered for a single value."""
    forms = [form] if form else ["boxed", asked_form(prompt) or "boxed"]
    whole = bracketed(gold)
    count = len(whole[1] if whole and whole[0] == "{}" else list_parts(gold))
    texts = [_bounded(answer) for answer in final_answers(text, forms, count)]
    if not all(texts):
        return []
    if len(texts) > 1 and (count > 1 or whole):  # the last box may sum up the ones before it
        is_whole = len(list_parts(texts[-1])) >= count > 1 or (whole and bracketed(texts[-1]))
        texts = [t for t in texts if len(list_parts(t)) > 1 or bracketed(t)] if is_whole else [", ".join(texts)]
    return [(gold, answer, prompt[-MAX_PROMPT_CHARACTERS:]) for answer in texts]


def _verdict_at_sight(gold: str, answer: Any) -> bool | None:
    """None if it takes a worker."""
    if not gold or without_spacing(gold) == without_spacing(answer):
        return bool(gold)
    expected, given = plain_number(gold), plain_number(answer)
    if expected and given and (expected == given or not same_number(expected, given)):
        return expected == given
    return None


def uncheckable_golds(golds: Iterable[Any]) -> list[int]:
    """Positions of the golds that cannot be read as mathematics. At most the very same text is accepted for them."""
    texts = [gold_text(gold) for gold in golds]
    readable = shared_pool().run((text, None, "") for text in set(texts) if text and plain_number(text) is None)
    return [index for index, text in enumerate(texts) if not text or not readable.get((text, None, ""), True)]


def gold_entries(gold: Any) -> list[Any]:
    """The entries of a gold that is a list, or a JSON list of texts in a text. `[1, 2]` is an interval."""
    if isinstance(gold, str) and (quoted := _LIST_OF_TEXTS.match(gold)):
        try:
            gold = json.loads(gold) if quoted[1] == '"' else ast.literal_eval(gold.strip())  # as pandas writes one
        except (ValueError, SyntaxError, RecursionError):
            return [gold]
    return list(gold) if isinstance(gold, list | tuple) else [gold]


def gold_text(gold: Any) -> str:
    """Normalized. Of a list, the first entry; of a text with boxes, the final ones."""
    if (first := next(iter(gold_entries(gold)), None)) is None:
        raise ValueError("A gold answer is missing: every row needs an `answer`.")
    text = with_backslashes_restored(str(first))
    return _bounded(", ".join(dict.fromkeys(final_boxes(text))) or text)


def with_backslashes_restored(gold: str) -> str:
    r"""A `\frac` or `\times` that went through a string literal starts with a control character."""
    return _LOST_BACKSLASH.sub(lambda control: _ESCAPES[control[0]], gold)


def _bounded(answer: str) -> str:
    return normalize(answer) if len(answer) <= MAX_CHARACTERS else ""
