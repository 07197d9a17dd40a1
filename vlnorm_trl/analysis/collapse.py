"""Notice a model that gives nearly the same response to every question. Its score can still have risen."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from vlnorm_rewards.extraction import completion_text

from .evaluations import Question

NEARLY_ALL = 0.8  # of the responses
LEAST_QUESTIONS = 5
MOST_LABELS, LONGEST_LABEL = 50, 40  # a column with more values, or longer ones, holds no labels


def describe_collapse(questions: Sequence[Question]) -> str | None:
    """A sentence on what nearly all responses say, unless the data says that as often."""
    if len(questions) < LEAST_QUESTIONS:
        return None
    texts = [_plain(completion_text(response["completion"])) for one in questions for response in one.responses]
    commonest, count = Counter(texts).most_common(1)[0]
    is_one_text = count >= NEARLY_ALL * len(texts)
    for column, labels in _columns_of_labels(questions).items():
        # A response may wrap its label, as JSON does. It counts if it names no other label of that column.
        any_label = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, sorted(labels, key=len, reverse=True)))})(?!\w)")
        named = Counter(found.pop() for text in texts if len(found := set(any_label.findall(text))) == 1)
        for label, times in named.most_common(1):
            if times >= NEARLY_ALL * len(texts):
                if labels[label] / labels.total() > times / len(texts) - (1 - NEARLY_ALL):
                    return None
                return (
                    f'{times:,} of {len(texts):,} responses say "{label}", which is the `{column}` of only '
                    f"{labels[label]:,} of {labels.total():,} questions."
                )
    return f'{count:,} of {len(texts):,} responses are "{commonest:.60}".' if is_one_text else None


def _columns_of_labels(questions: Sequence[Question]) -> dict[str, Counter[str]]:
    columns: dict[str, Counter[str]] = defaultdict(Counter)
    for question in questions:
        for path, text in _texts_in(question.columns, ""):
            columns[path][_plain(text)] += 1
    return {
        path: labels
        for path, labels in columns.items()
        if 1 < len(labels) <= min(MOST_LABELS, labels.total() - 1) and max(map(len, labels)) <= LONGEST_LABEL
    }


def _texts_in(cell: Any, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(cell, str) and cell.startswith("{"):
        with suppress(RecursionError, ValueError):
            cell = json.loads(cell)
    if isinstance(cell, dict):
        for key, inner in cell.items():
            yield from _texts_in(inner, f"{path}.{key}" if path else key)
    elif isinstance(cell, str) and _plain(cell):
        yield path, cell


def _plain(text: str) -> str:
    return " ".join(text.casefold().split()).removesuffix(".")
