"""Find the final answer in a completion, in time linear in its length."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

Completion = str | Sequence[Mapping[str, Any]]

MAX_BOXES = 32

_BOX_OPENING = re.compile(r"\\(?:boxed|fbox)(?:\s*\{|\s+(?=[^\s{])|(?=[\d-]))")
_BRACE_OR_ESCAPE = re.compile(r"\\.|[{}]", re.DOTALL)
_BARE_CONTENT = re.compile(r"[^\s$<]{1,100}")
_MARKERS = {"answer_line": re.compile(r"\banswer[* ]{0,3}:", re.IGNORECASE), "hashes": re.compile("####")}
_BEFORE_A_LINE = re.compile(r"\A[\s*]*+(?:(?:\$\$|\\\[) *+\n\s*+)?")
# What stands between two boxes says whether they are one answer, a hedge, or an answer and its correction.
_JOINS = re.compile(r"\\[a-zA-Z]+|\b(?:and|or|[a-zA-Z])\b|[\W\d_]")
_HEDGES = re.compile(r"\b(?:or|either|maybe|perhaps|possibly|alternatively|also|might|could|otherwise)\b", re.I)
_CORRECTS = re.compile(
    r"</?(?:think|answer)>|\b(?:no|not|wait|actually|sorry|oops|instead|rather|wrong|mistake|incorrect|correction)\b",
    re.IGNORECASE,
)
_SHORT_GAP = 80


class Box(NamedTuple):
    start: int
    end: int
    content: str | None  # None if it never closes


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


def prompt_text(prompt: object) -> str:
    if prompt is None or isinstance(prompt, str):
        return prompt or ""
    messages = prompt if isinstance(prompt, Sequence) else [prompt]
    return "\n".join(completion_text({**m, "role": "assistant"}) for m in messages if isinstance(m, Mapping))


def answer_text(completion: object, prompt: object = None) -> str:
    """The completion's text, or nothing if it ends inside a `<think>` that it or the prompt has opened."""
    text = completion_text(completion)
    opening = prompt if isinstance(prompt, str) else completion_text(prompt[-1:] if isinstance(prompt, list) else [])
    whole = "<think>" * opening.rstrip().endswith("<think>") + text
    return "" if whole.rfind("<think>") > whole.rfind("</think>") else text


def last_answer_tag(text: str) -> str | None:
    """What the last `<answer>` holds. None if that one never closes: the model had moved on from earlier ones."""
    _, opened, rest = text.rpartition("<answer>")
    answer, closed, _ = rest.partition("</answer>")
    return answer.strip() if opened and closed else None


def has_box(text: str) -> bool:
    return _BOX_OPENING.search(text) is not None


def last_box(text: str) -> str | None:
    r"""What the last `\boxed{}` holds, or None if there is none or it never closes."""
    found = boxes(text)
    return found[-1].content if found else None


def boxes(text: str) -> list[Box]:
    """The last boxes that are not empty, in order. Of a box in a box, the outer one."""
    found: list[Box] = []
    for opening in list(_BOX_OPENING.finditer(text))[-MAX_BOXES:]:
        if found and found[-1].content is not None and opening.start() < found[-1].end:
            continue
        box = Box(opening.start(), len(text), None)
        if not opening[0].endswith("{"):
            bare = _BARE_CONTENT.match(text, opening.end())
            box = Box(box.start, bare.end(), bare[0].rstrip(".,")) if bare else box._replace(content="")
        else:
            depth = 1
            for token in _BRACE_OR_ESCAPE.finditer(text, opening.end()):
                depth += {"{": 1, "}": -1}.get(token[0], 0)
                if depth == 0:
                    box = Box(box.start, token.end(), text[opening.end() : token.start()].strip())
                    break
        if box.content != "":
            found.append(box)
    return found


def final_boxes(text: str, parts: int = 1) -> list[str]:
    """The last box, with those before it that belong to it: listed with it, offered as alternatives, or needed to
    make up `parts`. A correction ends the run."""
    found = boxes(text)
    run = found[-1:]
    for box in reversed(found[:-1]):
        gap = text[box.end : run[0].start]
        listed = len(gap) <= _SHORT_GAP and (not _JOINS.sub("", gap) or _HEDGES.search(gap))
        if box.content is None or _CORRECTS.search(gap) or not (listed or len(run) < parts):
            break
        run.insert(0, box)
    return [box.content for box in run if box.content] if run and run[-1].content else []


def final_answers(text: str, forms: Collection[str], parts: int = 1) -> list[str]:
    """What the answer that starts last holds, of those in any of `forms`. Several only for several boxes."""
    starts = {}
    if "boxed" in forms:
        starts["box"] = max((box.start for box in boxes(text)), default=-1)
        starts["tag"] = text.rfind("<answer>") if last_answer_tag(text) != "" else -1
    for form in _MARKERS.keys() & set(forms):
        starts[form] = max((marker.end() - 1 for marker in _MARKERS[form].finditer(text)), default=-1)
    last = max(starts, key=starts.__getitem__)
    if starts[last] < 0:
        return []
    if last == "box":
        return final_boxes(text, parts)
    answer = last_answer_tag(text) if last == "tag" else _BEFORE_A_LINE.sub("", text[starts[last] + 1 :]).split("\n")[0]
    answer = (answer or "").partition("</answer>")[0].strip()
    return final_boxes(answer, parts) if has_box(answer) else [answer] * bool(answer)


def check_arguments(completions: Sequence[Completion], format_credit: float, **columns: Sequence[Any]) -> None:
    if not 0 <= format_credit < 1:
        raise ValueError(f"format_credit must be at least 0 and below 1, not {format_credit}.")
    for name, column in columns.items():
        if isinstance(column, str) or len(column) != len(completions):
            raise ValueError(f"`{name}` must be a list with one entry for each of the {len(completions)} completions.")
