"""Find the final answer in a completion, in time linear in its length."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from .reading.words import is_idle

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
_CORRECTING_WORDS = "no|not|wait|actually|sorry|oops|instead|rather|wrong|mistake|incorrect|correction"
_CORRECTS = re.compile(rf"</?(?:think|answer)>|\b(?:{_CORRECTING_WORDS})\b", re.IGNORECASE)
_HEADING = re.compile(r"#?[ *]{1,4}[A-Z][a-z]{2}[A-Za-z *:'-]{0,60}\n\s{0,9}\S")
_LINE_WITH_A_DIGIT = re.compile(r"[^\n\d]{0,100}\d")
_NUMBER_AND_REMARK = re.compile(r"([^A-Za-z]{0,4}\d.{0,60}?)(?:[,.;] | \()([A-Za-z]{2,} [A-Za-z ,.'!)]{2,200})")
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
    messages = prompt if isinstance(prompt, list | tuple) else [prompt]
    return "\n".join(completion_text({**m, "role": "assistant"} if isinstance(m, Mapping) else m) for m in messages)


def answer_texts(completions: Sequence[Completion], prompts: Sequence[Any], starts_in_think: Any) -> list[str]:
    """Each completion's text, or nothing if it ends inside a `<think>` that it, its prompt or a template opened."""
    texts = []
    flags = starts_in_think if isinstance(starts_in_think, Sequence) else [starts_in_think] * len(completions)
    for completion, prompt, is_opened in zip(completions, prompts, flags, strict=True):
        text = completion_text(completion)
        opening = completion_text(prompt[-1:] if isinstance(prompt, list) else prompt)
        messages = completion if isinstance(completion, list) else []
        is_parsed = any(isinstance(m, Mapping) and m.get("reasoning_content") for m in messages[-1:])  # and taken out
        is_opened = (is_opened or opening.rstrip().endswith("<think>")) and not is_parsed
        texts.append("" if ends_in_think(text, is_opened) else text)
    return texts


def ends_in_think(text: str, starts_in_think: bool) -> bool:
    return text.rfind("<think>") > text.rfind("</think>") or (starts_in_think and "</think>" not in text)


def last_answer_tag(text: str) -> str | None:
    """What the last `<answer>` holds. None if that one never closes: the model had moved on from earlier ones."""
    _, opened, rest = text.rpartition("<answer>")
    answer, closed, _ = rest.partition("</answer>")
    return answer.strip() if opened and closed else None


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
    starts = {form: _last_marker(text, form) for form in _MARKERS if form in forms}
    if "boxed" in forms:
        starts["box"] = max((box.start for box in boxes(text)), default=-1)
        starts["tag"] = text.rfind("<answer>") if last_answer_tag(text) != "" else -1
    last = max(starts, key=starts.__getitem__)
    if starts[last] < 0:
        return []
    if last == "box":
        return final_boxes(text, parts)
    answer = (last_answer_tag(text) or "") if last == "tag" else _answer_line(text[starts[last] + 1 :])
    if _BOX_OPENING.search(answer):
        return final_boxes(answer, parts)
    return [answer] if answer else []


def _answer_line(after_marker: str) -> str:
    """The first line, without an idle remark after a number."""
    line = _BEFORE_A_LINE.sub("", after_marker).split("\n")[0]
    line = line.partition("</answer>")[0].strip()
    remark = _NUMBER_AND_REMARK.fullmatch(line)
    return remark[1] if remark and is_idle(remark[2]) else line


def _last_marker(text: str, form: str) -> int:
    """Where it ends. After `#### 58`, words on a `####` line with text below are a heading."""
    ends = [marker.end() for marker in _MARKERS[form].finditer(text)][-MAX_BOXES:]
    answers = [end for end in ends if form != "hashes" or not _HEADING.match(text, end)]
    gives_a_number = answers and _LINE_WITH_A_DIGIT.match(text, answers[-1])
    return max(answers if gives_a_number else ends, default=0) - 1


def check_arguments(completions: Sequence[Completion], format_credit: float, **columns: Sequence[Any]) -> None:
    if not 0 <= format_credit < 1:
        raise ValueError(f"format_credit must be at least 0 and below 1, not {format_credit}.")
    for name, column in columns.items():
        if isinstance(column, str) or len(column) != len(completions):
            raise ValueError(f"`{name}` must be a list with one entry for each of the {len(completions)} completions.")
