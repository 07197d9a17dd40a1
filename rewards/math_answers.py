"""The math verifier: exact checks first, then math-verify in worker processes."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .extraction import Completion, check_arguments, completion_text, has_box, last_answer_tag, last_box
from .notation import exact_verdict, normalize, plain_number
from .pool import shared_pool

logger = logging.getLogger(__name__)

MAX_ANSWER_CHARACTERS = 1000


def math_reward(
    completions: Sequence[Completion],
    answer: Sequence[Any],
    format_credit: float = 0.0,
    log_metric: Callable[[str, float], None] | None = None,
    **kwargs: Any,
) -> list[float]:
    r"""1.0 where the last `\boxed{}`, or without one the last `<answer>`, equals the gold `answer`, else 0.0.

    A wrong answer in the right format earns `format_credit`. A check past its time or memory limit counts as wrong.
    """
    check_arguments(completions, format_credit, answer=answer)
    pairs = [(_gold_text(gold), _final_answer(text)) for gold, text in zip(answer, completions, strict=True)]
    verdicts = {(gold, given): exact_verdict(gold, given) if gold and given else False for gold, given in set(pairs)}
    pool = shared_pool()
    verdicts.update(pool.run(pair for pair in pairs if verdicts[pair] is None))  # type: ignore[arg-type]

    timed_out = [pair for pair in pairs if verdicts[pair] is None]
    if timed_out:
        logger.warning(
            "%d math answers passed the limit of time (%g s) or memory and count as wrong, such as %.80r.",
            *(len(timed_out), pool.seconds, timed_out[0][1]),
        )
    if log_metric is not None:
        log_metric("math/timeouts", len(timed_out))
    return [1.0 if verdicts[pair] else format_credit if pair[1] else 0.0 for pair in pairs]


def uncheckable_golds(golds: Iterable[Any]) -> list[int]:
    """Positions of the golds that cannot be read as mathematics. At most the very same text is accepted for them."""
    texts = [_gold_text(gold) for gold in golds]
    readable = shared_pool().run((text, None) for text in set(texts) if text and plain_number(text) is None)
    return [index for index, text in enumerate(texts) if not text or not readable.get((text, None), True)]


def _gold_text(gold: Any) -> str:
    if isinstance(gold, list | tuple):
        gold = gold[0] if gold else None
    if gold is None:
        raise ValueError("A gold answer is missing: every row needs an `answer`.")
    return _bounded(last_box(str(gold)) or str(gold))


def _final_answer(completion: Completion) -> str:
    text = completion_text(completion)
    return _bounded((last_box(text) if has_box(text) else last_answer_tag(text)) or "")


def _bounded(answer: str) -> str:
    return normalize(answer) if len(answer) <= MAX_ANSWER_CHARACTERS else ""
