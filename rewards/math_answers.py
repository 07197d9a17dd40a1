"""The math verifier: exact checks first, then math-verify in worker processes."""

import ast
import json
import logging
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .extraction import Completion, answer_text, check_arguments, final_answers, final_boxes, prompt_text
from .forms import FORMS, asked_form
from .notation import exact_verdict, normalize, plain_number
from .pool import Check, shared_pool
from .repeats import repeated_formulas, without_the_question
from .structure import bracketed, list_parts

logger = logging.getLogger(__name__)

MAX_ANSWER_CHARACTERS = 1000


def math_reward(
    completions: Sequence[Completion],
    answer: Sequence[Any],
    format_credit: float = 0.0,
    log_metric: Callable[[str, float], None] | None = None,
    prompts: Sequence[Any] | None = None,
    answer_form: str | None = None,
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
    given = [_stated(*row, answer_form) for row in zip(completions, prompts, golds, strict=True)]
    verdicts = _verdicts((gold, text) for gold, texts in zip(golds, given, strict=True) for text in texts)
    # Each right answer, with the formulas of its prompt that it repeats.
    right = {
        row: [(gold, formula) for text in texts for formula in repeated_formulas(prompt_text(prompt), gold, text)]
        for row, (gold, texts, prompt) in enumerate(zip(golds, given, prompts, strict=True))
        if texts and all(verdicts[gold, text] for text in texts)
    }
    is_the_problem = _verdicts(check for checks in right.values() for check in checks)

    timed_out = [
        text for gold, texts in zip(golds, given, strict=True) for text in texts if verdicts[gold, text] is None
    ]
    if timed_out:
        logger.warning(
            "%d math answers passed the limit of time (%g s) or memory and count as wrong, such as %.80r.",
            *(len(timed_out), shared_pool().seconds, timed_out[0]),
        )
    if log_metric is not None:
        log_metric("math/timeouts", len(timed_out))
    solved = {row for row, checks in right.items() if not any(is_the_problem[check] for check in checks)}
    return [1.0 if row in solved else format_credit if texts else 0.0 for row, texts in enumerate(given)]


def _stated(completion: Completion, prompt: Any, gold: str, form: str | None) -> list[str]:
    """What must equal the gold: the final answer, or each of several boxes that are offered for a single value."""
    forms = [form] if form else ["boxed", asked_form(prompt_text(prompt)) or "boxed"]
    parts = list_parts(gold)
    whole = bracketed(gold)
    count = len(whole.parts if whole and whole.brackets == "{}" else parts)
    texts = [_bounded(text) for text in final_answers(answer_text(completion, prompt), forms, count)]
    if not all(texts):
        return []
    texts = [without_the_question(prompt_text(prompt), gold, text) for text in texts]
    if len(texts) > 1 and (count > 1 or whole):
        # The last box may sum up the ones before it.
        is_whole = len(list_parts(texts[-1])) >= count > 1 or (whole and bracketed(texts[-1]))
        if not is_whole:
            return [", ".join(texts)]
        texts = [text for text in texts if len(list_parts(text)) > 1 or bracketed(text)]
    return texts


def _verdicts(checks: Iterable[Check]) -> dict[Check, bool | None]:
    verdicts = {(gold, text): exact_verdict(gold, text) if gold and text else False for gold, text in checks}
    return verdicts | shared_pool().run(check for check, verdict in verdicts.items() if verdict is None)


def uncheckable_golds(golds: Iterable[Any]) -> list[int]:
    """Positions of the golds that cannot be read as mathematics. At most the very same text is accepted for them."""
    texts = [gold_text(gold) for gold in golds]
    readable = shared_pool().run((text, None) for text in set(texts) if text and plain_number(text) is None)
    return [index for index, text in enumerate(texts) if not text or not readable.get((text, None), True)]


def gold_entries(gold: Any) -> list[Any]:
    """The entries of a gold that is a list, or a JSON list of texts in a text. `[1, 2]` is an interval."""
    if isinstance(gold, str) and (quoted := re.match(r"\s*\[\s*([\"'])", gold)):
        try:
            gold = json.loads(gold) if quoted[1] == '"' else ast.literal_eval(gold.strip())  # as pandas writes one
        except (ValueError, SyntaxError, RecursionError):
            return [gold]
    return list(gold) if isinstance(gold, list | tuple) else [gold]


def gold_text(gold: Any) -> str:
    """Normalized. Of a list, the first entry; of a text with boxes, the final ones."""
    first = next(iter(gold_entries(gold)), None)
    if first is None:
        raise ValueError("A gold answer is missing: every row needs an `answer`.")
    return _bounded(", ".join(dict.fromkeys(final_boxes(str(first)))) or str(first))


def _bounded(answer: str) -> str:
    return normalize(answer) if len(answer) <= MAX_ANSWER_CHARACTERS else ""
