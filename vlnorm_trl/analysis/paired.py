"""The change in a score between two evaluations of the same questions, with its 95% interval."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from scipy import stats

from ..scores import pass_at_k

FEW_QUESTIONS = 30  # below this, even a change of 0.1 cannot be told from noise


class Change(NamedTuple):
    """The mean score before and after, over `questions` questions, and the 95% interval of their difference."""

    before: float
    after: float
    low: float
    high: float
    questions: int

    @property
    def value(self) -> float:
        return self.after - self.before

    @property
    def is_beyond_noise(self) -> bool:
        return self.low > 0 or self.high < 0

    @property
    def interval(self) -> str:
        return f"{self.low:+.3f} to {self.high:+.3f}" if math.isfinite(self.high - self.low) else "unknown"


def paired_change(before: Sequence[float], after: Sequence[float]) -> Change:
    """Compare two models on the same questions.

    The interval is Student's, over the questions' differences. That alone misleads on few questions, or if nearly all
    differences are equal: two questions that both rise by 1 would give it no width. So it is widened to allow for a
    kind of question that is too rare to have been drawn, and whose score changes as far as a score can.

    Args:
        before (`list[float]`):
            Each question's score under the first model, such as the share of its responses that are solved.
        after (`list[float]`):
            The same under the second model, in the same order.

    Returns:
        `Change`: Both means, their difference as `value`, and its 95% interval from `low` to `high`. The interval
        covers the choice of questions and the sampling of responses, and not the seed of a training run.

    Example:

    ```python
    >>> change = paired_change([0.0, 0.25] * 20, [0.5, 0.25] * 20)
    >>> change.value, change.interval, change.is_beyond_noise
    (0.25, '+0.140 to +0.331', True)
    >>> paired_change([0.0, 0.0], [1.0, 1.0]).is_beyond_noise
    False

    ```
    """
    if not len(before) or len(before) != len(after):
        raise ValueError(f"Both models need a score for each question, but have {len(before)} and {len(after)}.")
    differences = [float(new - old) for old, new in zip(before, after, strict=True)]
    count, mean = len(differences), fmean(differences)
    margin = stats.t.ppf(0.975, count - 1) * stdev(differences) / math.sqrt(count) if count > 1 else math.inf
    scores = [*before, *after]
    are_shares = min(scores) >= 0 and max(scores) <= 1
    largest = 1 if are_shares else max(scores) - min(scores)  # a reward's range is known only as far as it was seen
    unseen_share = 1 - 0.025 ** (1 / count)  # a commoner kind is among the questions 97.5% of the time
    low = mean - max(margin, unseen_share * (largest + mean))
    high = mean + max(margin, unseen_share * (largest - mean))
    if are_shares:
        low, high = max(low, -1), min(high, 1)
    return Change(fmean(before), fmean(after), float(low), float(high), count)


def score_changes(before: Sequence[Sequence[float]], after: Sequence[Sequence[float]], k: int) -> dict[str, Change]:
    """The changes in `avg` and in `pass` at `k`, from the scores of each question's responses."""
    averages = ([fmean(scores) for scores in side] for side in (before, after))
    passes = ([_pass(scores, k) for scores in side] for side in (before, after))
    return {"avg": paired_change(*averages), "pass": paired_change(*passes)}


def _pass(scores: Sequence[float], k: int) -> float:
    return pass_at_k(len(scores), sum(score >= 1 for score in scores), min(k, len(scores)))


def in_words(name: str, change: Change) -> str:
    """One or two sentences on a change in the score `name`."""
    questions = f"{change.questions:,} question{'s' * (change.questions != 1)}"
    figures = f"{change.value:+.3f} on {questions} (95% interval: {change.interval})"
    if change.is_beyond_noise:
        return f"{name} {'rose' if change.value > 0 else 'fell'} beyond noise: {figures}."
    advice = " That is too few questions to tell." * (change.questions < FEW_QUESTIONS)
    return f"The change in {name} is within noise: {figures}.{advice}"
