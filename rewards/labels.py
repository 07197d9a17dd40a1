"""The verifier for classification and multiple choice: a response must be the right label, and nothing else."""

from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import Any

from .extraction import Completion, answer_texts, check_arguments


def label_reward(
    completions: Sequence[Completion],
    answer: Sequence[Any],
    prompts: Sequence[Any] | None = None,
    starts_in_think: bool | Sequence[bool] = False,
    **kwargs: Any,
) -> list[float]:
    """Reward each completion that gives the right label.

    For the label `weather`, both "weather" and "Weather." are right. "weather or music" earns nothing, and neither
    does "not weather". Only letter case, spacing and a final full stop are forgiven. A model may think first: what
    stands before the last `</think>` is not read.

    Args:
        completions (`list[str]` or `list[list[dict]]`):
            The completions, as text or as conversations. Of a conversation, the assistant's last message is read.
        answer (`list[str]` or `list[int]`):
            The right label for each completion, such as `"weather"`, `"B"` or `3`.
        prompts (`list[str]` or `list[list[dict]]`, *optional*):
            The prompt of each completion. TRL passes them. If one ends in `<think>`, its completion must close that.
        starts_in_think (`bool` or `list[bool]`, *optional*, defaults to `False`):
            Whether the chat template ends in an open `<think>`, as for `countdown_reward`.
        **kwargs:
            The other columns of the data set, which TRL passes to every reward function. They are not read.

    Returns:
        `list[float]`: For each completion, 1.0 if it is the right label and 0.0 if not.

    Raises:
        `ValueError`: If a list has the wrong length, or an entry of `answer` is not one label.

    Example:

    ```python
    >>> from vlnorm_rewards import label_reward

    >>> label_reward(["Weather.", "music", "weather or music"], answer=["weather"] * 3)
    [1.0, 0.0, 0.0]

    ```
    """
    check_arguments(completions, 0, answer=answer)
    given = given_labels(completions, prompts, starts_in_think)
    return [float(label == as_label(right)) for label, right in zip(given, answer, strict=True)]


def label_metrics(
    completions: Sequence[Completion], answer: Sequence[Any], prompts: Sequence[Any] | None = None, **kwargs: Any
) -> dict[str, float]:
    """Compute macro-F1 over a whole evaluation set. It is a `compute_metrics` for tasks that use `label_reward`.

    Each label in `answer` counts equally, so a model that gives only the commonest one scores low.

    Args:
        completions (`list[str]` or `list[list[dict]]`):
            All responses to the set. One that is no label counts against the recall of its right label.
        answer (`list[str]` or `list[int]`):
            The right label for each completion.
        prompts (`list[str]` or `list[list[dict]]`, *optional*):
            The prompt of each completion, as for `label_reward`.
        **kwargs:
            The other columns and `rewards`. They are not read.

    Returns:
        `dict[str, float]`: `macro_f1`, the mean of the labels' F1 scores.

    Example:

    ```python
    >>> from vlnorm_rewards import label_metrics

    >>> label_metrics(["no", "no", "no"], answer=["no", "no", "yes"])
    {'macro_f1': 0.4}

    ```
    """
    check_arguments(completions, 0, answer=answer)
    given, right = given_labels(completions, prompts), list(map(as_label, answer))
    hits = Counter(label for label, wanted in zip(given, right, strict=True) if label == wanted)
    mentions = Counter(given + right)
    return {"macro_f1": fmean(2 * hits[label] / mentions[label] for label in set(right))}


def given_labels(
    completions: Sequence[Completion],
    prompts: Sequence[Any] | None = None,
    starts_in_think: bool | Sequence[bool] = False,
) -> list[str]:
    """What each completion says after its thinking, in the spelling in which labels are compared."""
    texts = answer_texts(completions, prompts or [None] * len(completions), starts_in_think)
    return [_plain(text.rpartition("</think>")[2]) for text in texts]


def as_label(answer: Any) -> str:
    """A reference answer, in the spelling in which labels are compared."""
    if isinstance(answer, float) and answer.is_integer():  # a table stores 3 as 3.0 beside an empty cell
        answer = int(answer)
    if not isinstance(answer, str | int) or not _plain(str(answer)):
        raise ValueError(f"Each `answer` must be one label, as text or as a whole number, but one is {answer!r:.60}.")
    return _plain(str(answer))


def _plain(text: str) -> str:
    return " ".join(text.casefold().split()).removesuffix(".")
