"""The math verifier: exact checks first, then math-verify in worker processes."""

import ast
import json
import logging
import re
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .extraction import Completion, answer_texts, check_arguments, final_answers, final_boxes, prompt_text
from .forms import FORMS, asked_form
from .pool import Check, shared_workers
from .reading.notation import MAX_CHARACTERS, normalize, without_spacing
from .reading.numbers import plain_number, same_number
from .reading.structure import bracketed, list_parts

MAX_PROMPT_CHARACTERS = 20_000

LONGEST_BARE_ANSWER = 100  # a longer gold without a box may be a worked solution

_AFTER_HASHES = re.compile(r"(?:^|\s)####\s*(\S.*)\Z")
_LIST_OF_TEXTS = re.compile(r"\s*\[\s*([\"'])")
# A tab or a line break can also be meant, so those count only before the rest of a common command.
_CUT_COMMAND = r"\t(?=imes|ext|heta|an(?![a-z]{2})|frac|riangle|au|o\b)|\r(?=ight|ho|angle|floor|ceil)|\n(?=eq\b|abla)"
_LOST_BACKSLASH = re.compile(rf"[\a\b\f\v](?=[a-z])|{_CUT_COMMAND}")
_ESCAPES = {"\a": r"\a", "\b": r"\b", "\f": r"\f", "\v": r"\v", "\t": r"\t", "\r": r"\r", "\n": r"\n"}
_has_warned = threading.Event()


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
    r"""Reward each completion whose final answer equals the reference answer.

    The final answer is the last `\boxed{}` or `<answer>` tag. An `Answer:` line or a `####` line counts too, if the
    prompt asks for it. The answer must be finished: `0.75` is accepted for `3/4`, but `1/2 + 1/4` is not. A completion
    is never run as code, and a bad one never raises. docs/rewards.md has all the rules.

    Args:
        completions (`list[str]` or `list[list[dict]]`):
            The completions, as text or as conversations. Of a conversation, the assistant's last message is read.
        answer (`list`):
            The reference answer for each completion: LaTeX, a number, or a list whose first entry counts. Of a worked
            solution, what follows `####` is taken, or else its last box.
        format_credit (`float`, *optional*, defaults to `0.0`):
            The reward for a wrong answer in the right form. It must be at least 0 and below 1.
        log_metric (`Callable[[str, float], None]`, *optional*):
            TRL passes this. It receives `math/timeouts`, the number of checks that passed their limit of time or
            memory. Such an answer counts as wrong.
        prompts (`list[str]` or `list[list[dict]]`, *optional*):
            The prompt of each completion. TRL passes them. They tell which form of answer was asked for, whether the
            order of a list matters, and whether an answer only copies the problem.
        answer_form (`str`, *optional*):
            One of `"boxed"`, `"answer_line"` and `"hashes"`. If given, no other form is read.
        starts_in_think (`bool` or `list[bool]`, *optional*, defaults to `False`):
            Whether the chat template ends in an open `<think>`, for all rows or for each. A completion must then close
            it. `VLNormGRPOTrainer` passes this by itself. With `GRPOTrainer`, set it with `functools.partial`.
        **kwargs:
            The other columns of the data set, which TRL passes to every reward function. They are not read.

    Returns:
        `list[float]`: For each completion, 1.0 if its answer is right, `format_credit` if it is wrong, and 0.0 if
        there is none.

    Raises:
        `ValueError`: If a reference answer is missing, a list has the wrong length, or an option is out of range.

    Example:

    ```python
    >>> from vlnorm_rewards import math_reward

    >>> completions = [r"So it is \boxed{0.75}.", r"So it is \boxed{0.7}.", "I do not know."]
    >>> math_reward(completions, answer=["3/4", "3/4", "3/4"])
    [1.0, 0.0, 0.0]
    >>> math_reward(completions, answer=["3/4", "3/4", "3/4"], format_credit=0.1)
    [1.0, 0.1, 0.0]

    ```
    """
    prompts = prompts or [None] * len(completions)
    check_arguments(completions, format_credit, answer=answer, prompts=prompts)
    if answer_form not in (None, *FORMS):
        raise ValueError(f"answer_form must be one of {', '.join(FORMS)}, not {answer_form!r}.")
    golds = [gold_text(gold) for gold in answer]
    _warn_of_worked_solutions(answer, golds)
    texts = answer_texts(completions, prompts, starts_in_think)
    checks_by_row = [
        _checks(text, prompt_text(prompt), gold, answer_form)
        for text, prompt, gold in zip(texts, prompts, golds, strict=True)
    ]
    checks = [check for row_checks in checks_by_row for check in row_checks]
    verdicts = {check: _verdict_without_worker(gold=check[0], answer=check[1]) for check in checks}
    verdicts |= shared_workers().run(check for check, verdict in verdicts.items() if verdict is None)

    timed_out = [check[1] for check in checks if verdicts[check] is None]
    if timed_out:
        message = "%d math answers passed the limit of time (%g s) or memory and count as wrong, such as %.80r."
        logging.getLogger(__name__).warning(message, len(timed_out), shared_workers().seconds, timed_out[0])
    if log_metric is not None:
        log_metric("math/timeouts", len(timed_out))

    def reward(row_checks: list[Check]) -> float:
        if not row_checks:  # no answer was found
            return 0.0
        return 1.0 if all(verdicts[check] for check in row_checks) else format_credit

    return [reward(row_checks) for row_checks in checks_by_row]


def _warn_of_worked_solutions(answers: Sequence[Any], golds: list[str]) -> None:
    """A recipe checks its golds before training. In a script, this is the first place that sees them."""
    # A text that passes the verifier's limit of length is read as the empty gold.
    pairs = zip(answers, golds, strict=True)
    suspects = [answer for answer, gold in pairs if len(gold or str(answer)) > LONGEST_BARE_ANSWER]
    if suspects and not _has_warned.is_set() and (unread := uncheckable_golds(suspects)):
        _has_warned.set()
        logging.getLogger(__name__).warning(
            "The reference answer %.80r cannot be read as mathematics, so right responses to it earn 0. Put the final "
            'result alone into the `answer` column. `uncheckable_golds(dataset["answer"])` finds all such rows.',
            suspects[unread[0]],
        )


def _checks(text: str, prompt: str, gold: str, form: str | None) -> list[Check]:
    """What must equal the gold: the final answer, or each of several boxes that are offered for a single value."""
    forms = [form] if form else ["boxed", asked_form(prompt) or "boxed"]
    in_brackets = bracketed(gold)
    set_members = in_brackets[1] if in_brackets and in_brackets[0] == "{}" else None
    part_count = len(list_parts(gold) if set_members is None else set_members)
    texts = [_bounded(answer) for answer in final_answers(text, forms, part_count)]
    if not all(texts):
        return []
    if len(texts) > 1 and (part_count > 1 or in_brackets):
        last_box_sums_up = len(list_parts(texts[-1])) >= part_count > 1 or (in_brackets and bracketed(texts[-1]))
        if last_box_sums_up:  # boxes with a single part were steps on the way
            texts = [box for box in texts if len(list_parts(box)) > 1 or bracketed(box)]
        else:
            texts = [", ".join(texts)]
    return [(gold, answer, prompt[-MAX_PROMPT_CHARACTERS:]) for answer in texts]


def _verdict_without_worker(gold: str, answer: Any) -> bool | None:
    """Equal text and most plain numbers are settled here. None if it takes a worker."""
    if not gold or without_spacing(gold) == without_spacing(answer):
        return bool(gold)
    expected, given = plain_number(gold), plain_number(answer)
    if expected and given and (expected == given or not same_number(expected, given)):
        return expected == given
    return None


def uncheckable_golds(golds: Iterable[Any]) -> list[int]:
    r"""Find the reference answers that `math_reward` cannot read as mathematics.

    For such a reference answer, at most the very same text is accepted. Call this on your data before training.

    Args:
        golds (`Iterable`):
            The reference answers, in any form that `math_reward` takes as `answer`.

    Returns:
        `list[int]`: The positions of those that cannot be read.

    Raises:
        `ValueError`: If a reference answer is missing.

    Example:

    ```python
    >>> from vlnorm_rewards import uncheckable_golds

    >>> uncheckable_golds(["7", r"\frac{", "x + 1"])
    [1]

    ```
    """
    texts = [gold_text(gold) for gold in golds]
    readable = shared_workers().run((text, None, "") for text in set(texts) if text and plain_number(text) is None)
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
    """Normalized. Of a list, the first entry; of a worked solution, what follows `####`, or else its final boxes."""
    if (first := next(iter(gold_entries(gold)), None)) is None:
        raise ValueError("A gold answer is missing: every row needs an `answer`.")
    text = after_hashes(with_backslashes_restored(str(first)).strip())
    return _bounded(", ".join(dict.fromkeys(final_boxes(text))) or text)


def after_hashes(gold: str) -> str:
    """GSM8K's solutions end with a line such as `#### 72`. Any other text stays as it is."""
    found = _AFTER_HASHES.search(gold)
    return found[1] if found else gold


def with_backslashes_restored(gold: str) -> str:
    r"""A `\frac` or `\times` that went through a string literal starts with a control character."""
    return _LOST_BACKSLASH.sub(lambda control: _ESCAPES[control[0]], gold)


def _bounded(answer: str) -> str:
    return normalize(answer) if len(answer) <= MAX_CHARACTERS else ""
