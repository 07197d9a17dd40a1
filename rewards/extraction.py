"""Find the final answer in a completion, in time linear in its length."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

Completion = str | Sequence[Mapping[str, Any]]

_BOX_OPENING = re.compile(r"\\(?:boxed|fbox)\s*\{")
_BRACE_OR_ESCAPE = re.compile(r"\\.|[{}]", re.DOTALL)


def completion_text(completion: object) -> str:
    """A plain completion, or the assistant's last message. Tool output never counts as an answer."""
    if isinstance(completion, str):
        return completion
    messages = completion if isinstance(completion, Sequence) else [completion]
    for message in reversed(messages):
        if isinstance(message, Mapping) and message.get("role", "assistant") == "assistant":
            content = message.get("content")
            if isinstance(content, list):
                return "".join(str(part.get("text", "")) for part in content if isinstance(part, Mapping))
            return content if isinstance(content, str) else ""
    return ""


def last_answer_tag(text: str) -> str | None:
    """What the last `<answer>` holds. None if that one never closes: the model had moved on from earlier ones."""
    _, opened, rest = text.rpartition("<answer>")
    answer, closed, _ = rest.partition("</answer>")
    return answer.strip() if opened and closed else None


def has_box(text: str) -> bool:
    return _BOX_OPENING.search(text) is not None


def last_box(text: str) -> str | None:
    r"""What the last `\boxed{}` holds, or None if there is none or it never closes."""
    start = max((opening.end() for opening in _BOX_OPENING.finditer(text)), default=None)
    if start is None:
        return None
    depth = 1
    for token in _BRACE_OR_ESCAPE.finditer(text, start):
        depth += {"{": 1, "}": -1}.get(token.group(), 0)
        if depth == 0:
            return text[start : token.start()].strip()
    return None


def check_arguments(completions: Sequence[Completion], format_credit: float, **columns: Sequence[Any]) -> None:
    if not 0 <= format_credit < 1:
        raise ValueError(f"format_credit must be at least 0 and below 1, not {format_credit}.")
    for name, column in columns.items():
        if isinstance(column, str) or len(column) != len(completions):
            raise ValueError(f"`{name}` must be a list with one entry for each of the {len(completions)} completions.")
