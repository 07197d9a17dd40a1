"""From the cells of an answer column to golds: lists, worked solutions, placeholders and decimal commas."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from vlnorm_rewards import math_reward
from vlnorm_rewards.extraction import final_boxes
from vlnorm_rewards.math_answers import LONGEST_BARE_ANSWER, after_hashes, gold_entries, with_backslashes_restored

from ..errors import InputError
from .text_formats import as_text

_PLACEHOLDER = re.compile(
    r"(?:\\text\{)?(?:proof|prove|not[ _]?found|no[ _]answer|see (?:the )?solution|n/a)\.?\}?", re.I
)
_DECIMAL_COMMA = re.compile(r"-?(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d+(?:[eE][+-]?\d+)?)?(?: ?%)?")
# These can be nothing else. The next two may be a list or a decimal point, unless the whole file suggests otherwise.
_SURELY_COMMA = re.compile(r"-?(?:0,\d{3,}|[1-9]\d{0,2}(?:\.\d{3})+,\d+|[1-9]\d{0,2}(?:\.\d{3}){2,})")
_PERHAPS_COMMA = {";": re.compile(r"-?(?:\d+,\d+|[1-9]\d{0,2}\.\d{3})"), "\t": re.compile(r"-?\d+,(?:\d\d?|\d{4,})")}
_SURELY_POINT = re.compile(r"-?(?:0?\.\d+|\d+\.(?:\d\d?|\d{4,}))")


def entries(value: Any) -> list[str]:
    """One text for each entry of a list, be it a real one or JSON in a text."""
    return [after_hashes(as_text(_restored(entry))) for entry in gold_entries(value) if entry is not None]


def _restored(entry: Any) -> Any:
    return with_backslashes_restored(entry) if isinstance(entry, str) else entry


def lost_a_backslash(value: Any) -> bool:
    return any(isinstance(entry, str) and _restored(entry) != entry for entry in gold_entries(value))


def from_solution(value: Any) -> list[str]:
    """A worked solution without a box has no answer that could be checked."""
    return [
        ", ".join(dict.fromkeys(final_boxes(text))) or (text if len(text) <= LONGEST_BARE_ANSWER else "")
        for text in entries(value)
    ]


def is_placeholder(gold: str) -> bool:
    return _PLACEHOLDER.fullmatch(gold.strip("$ ")) is not None


def differing(lists: Mapping[int, Sequence[str]]) -> list[int]:
    """The keys of the lists in which the verifier takes some entry for another answer than the first."""
    pairs = [(index, entry) for index, golds in lists.items() for entry in golds[1:] if entry != golds[0]]
    same = math_reward([rf"\boxed{{{entry}}}" for _, entry in pairs], [lists[index][0] for index, _ in pairs])
    return sorted({index for (index, _), reward in zip(pairs, same, strict=True) if not reward})


def with_decimal_points(gold: str) -> str:
    return gold.replace(".", "").replace(",", ".") if _DECIMAL_COMMA.fullmatch(gold) else gold


def check_no_decimal_commas(golds: Sequence[str], places: Sequence[str], delimiter: str, name: str) -> None:
    suspects = [_SURELY_COMMA]
    if delimiter in _PERHAPS_COMMA and not any(_SURELY_POINT.fullmatch(gold) for gold in golds):
        suspects.append(_PERHAPS_COMMA[delimiter])
    for pattern in suspects:
        for gold, place in zip(golds, places, strict=True):
            if pattern.fullmatch(gold):
                raise InputError(
                    f"{name}, {place}: the answer {gold!r} may be written with a decimal comma, or with points between "
                    f"thousands. If it means {with_decimal_points(gold)}, set `decimal_comma: true`; if not, `false`."
                )
