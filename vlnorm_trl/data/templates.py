"""Prompt templates: which braces name a column of the data, and the prompt that a row then gets."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

from ..errors import InputError
from .columns import IMAGE_COLUMNS
from .layouts import CANDIDATES, column_names, lookup, same_name
from .tasks import Task
from .text_formats import as_text

Prompt = str | list[dict[str, str]]  # text, or messages with a `role` and a `content`
Place = tuple[int, int]  # of a pair of braces: which message, and where in its text

SUMMARY = "`prompt_template` fills "
MOST_NAMES_SHOWN = 12
_BRACES = re.compile(r"\{([^{}\n]+)\}")
# One letter is no command here: a `\n` in single quotes reaches us as two characters.
_LATEX_COMMAND = re.compile(r"\\[a-zA-Z]{2,}")
_LATEX_ARGUMENT = re.compile(r"\[[^\[\]]*\]|\{(?:[^{}]|\{[^{}]*\})*\}")


@dataclass
class Template:
    r"""A template, matched with one source's columns. Braces that it does not list, such as `\boxed{}`, are text."""

    prompt: Prompt
    fields: dict[Place, str] = field(default_factory=dict)  # the task's field for the braces at each place
    columns: dict[Place, str] = field(default_factory=dict)  # the path of any other column
    notes: list[str] = field(default_factory=list)

    @property
    def paths(self) -> list[str]:
        """The other columns, each once, in an order that does not depend on the template's wording."""
        return sorted(set(self.columns.values()), key=str.lower)

    def cells(self, record: Any) -> dict[str, str]:
        """The text of each of `paths` in a record. An empty cell gives an empty text."""
        return {path: _as_prompt_text(lookup(record, path)) for path in self.paths}

    def render(self, row: Mapping[str, Any], cells: Mapping[str, str]) -> Prompt:
        """Fills the braces in one pass, so that braces inside a cell stay."""

        def filled(message: int, braces: re.Match[str]) -> str:
            place = (message, braces.start())
            if place in self.fields:
                return str(row[self.fields[place]])
            return cells[self.columns[place]] if place in self.columns else braces[0]

        texts = [_BRACES.sub(partial(filled, number), text) for number, text in enumerate(_texts(self.prompt))]
        if isinstance(self.prompt, str):
            return texts[0]
        return [{**message, "content": text} for message, text in zip(self.prompt, texts, strict=True)]


def check_form(prompt: Any) -> None:
    """Refuses a `prompt_template` that is neither text nor a list of messages."""
    if prompt is None or isinstance(prompt, str):
        return
    for number, message in enumerate(prompt or [None], start=1):
        if not (isinstance(message, dict) and all(isinstance(message.get(key), str) for key in ("role", "content"))):
            raise InputError(
                f"Message {number} of `prompt_template` needs a `role` and a `content`, both as text. Put quotes "
                'around a content that starts with a brace, as in {role: user, content: "{question}"}.'
            )


def _texts(prompt: Prompt) -> list[str]:
    return [prompt] if isinstance(prompt, str) else [message["content"] for message in prompt]


def _braces(prompt: Prompt) -> Iterator[tuple[Place, str]]:
    for number, text in enumerate(_texts(prompt)):
        for braces in _BRACES.finditer(text):
            yield (number, braces.start()), braces[1]


def _latex_arguments(prompt: Prompt) -> dict[Place, str]:
    r"""Where a LaTeX command's arguments begin, such as both of `\frac{1}{a}`, with that command."""
    commands = {}
    for number, text in enumerate(_texts(prompt)):
        for command in _LATEX_COMMAND.finditer(text):
            start = command.end()
            while argument := _LATEX_ARGUMENT.match(text, start):
                commands[number, start] = command[0]
                start = argument.end()
    return commands


def names_in(prompt: Prompt | None) -> set[str]:
    """What stands between braces, whether or not it names a column."""
    return {name for _, name in _braces(prompt or "")}


def of_fields(prompt: Prompt, task: Task) -> Template:
    """A template that fills in only the task's own fields, spelled exactly."""
    return Template(prompt, {place: name for place, name in _braces(prompt) if name in task.prompt_fields})


def match(
    prompt: Prompt, task: Task, found: Mapping[str, str], records: Sequence[Any], source: str, fill_columns: bool = True
) -> Template:
    """Decide what each pair of braces stands for. `found` has the path of each of the task's fields in `records`."""
    template = of_fields(prompt, task)
    present = column_names(records)
    answers = [*CANDIDATES["answer"], found.get("answer", "answer")] if task.reward_fields else []
    commands = _latex_arguments(prompt)
    is_a_column = cache(lambda path: _is_a_column(path, records, present))
    for place, name in _braces(prompt):
        if place in template.fields:
            continue
        command = commands.get(place)
        path = found["prompt"] if "prompt" in found and same_name(name, "prompt") else name
        own_field = _field_named(name, is_a_column(path), task, found)
        if not (is_a_column(path) or own_field):
            continue
        if any(same_name(name, answer) for answer in answers):
            if not command:
                template.notes.append(_stays(name, "that column may give the answer away"))
        elif command:
            if not _looks_like_an_answer(name):  # `\boxed{answer}` shows a form
                advice = f"it is an argument of `{command}`. To fill in that column, write `{{{{{name}}}}}`"
                template.notes.append(_stays(name, advice))
        elif not fill_columns:
            template.notes.append(_stays(name, "this run does not fill in other columns (see fill_columns)"))
        elif own_field:
            template.fields[place] = own_field
        else:
            template.columns[place] = path
    template.notes.insert(0, _summary(template, found, commands))
    _check(template, task, found, present, source)
    if found.get("prompt") in template.paths and any(isinstance(lookup(r, found["prompt"]), list) for r in records):
        raise InputError(
            f"The prompts of {source} are messages, which `prompt_template` cannot hold. Name the text of one, as in "
            f"`{{{found['prompt']}.0.content}}`."
        )
    template.notes = list(dict.fromkeys(template.notes))
    return template


def _summary(template: Template, found: Mapping[str, str], commands: Mapping[Place, str]) -> str:
    """Such as "`prompt_template` fills {question} from `Problem`, and leaves {Boyd} as text." """
    sources = {place: found.get(name, name) for place, name in template.fields.items()} | template.columns
    braces = dict(_braces(template.prompt))
    filled = dict.fromkeys(f"{{{braces[place]}}} from `{sources[place]}`" for place in sorted(sources))
    # What could be a column's name comes first, so that a long formula cannot hide it.
    by_doubt = sorted(
        braces.keys() - sources.keys(), key=lambda at: (at in commands, not braces[at].isidentifier(), at)
    )
    left = list(dict.fromkeys(f"{{{braces[place]:.40}}}" for place in by_doubt))
    if len(left) > MOST_NAMES_SHOWN:
        left[MOST_NAMES_SHOWN:] = [f"{len(left) - MOST_NAMES_SHOWN} more"]
    return f"{SUMMARY}{', '.join(filled) or 'nothing'}, and leaves {', '.join(left) or 'no braces'} as text."


def _field_named(name: str, is_column: bool, task: Task, found: Mapping[str, str]) -> str | None:
    """A field can be named by the column that it is read from, or in another letter case."""
    fields = [own for own in task.prompt_fields if own in found]
    return next(
        (own for own in fields if same_name(name, found[own]) or (same_name(name, own) and not is_column)), None
    )


def _is_a_column(path: str, records: Sequence[Any], present: Sequence[str]) -> bool:
    if not path.strip() or path.strip().lower() in IMAGE_COLUMNS:
        return False
    if not any(same_name(path, column) or same_name(path.partition(".")[0], column) for column in present):
        return False
    value = next((value for record in records if (value := lookup(record, path)) is not None), None)
    if path.strip().isdigit() and isinstance(value, dict | list):
        return False  # rows that are pairs of messages have the keys 0 and 1, which `10^{1}` does not mean
    return value is not None or any(same_name(path, column) for column in present)


def _looks_like_an_answer(path: str) -> bool:
    return path.strip().lower() in CANDIDATES["answer"]


def _stays(name: str, reason: str) -> str:
    return f"`{{{name}}}` in `prompt_template` stays as it is: {reason}."


def _check(template: Template, task: Task, found: Mapping[str, str], present: Sequence[str], source: str) -> None:
    """Refuses a template that leaves the model no question."""
    left_out = [own for own in task.prompt_fields if own not in template.fields.values()]
    if not template.columns and (left_out or not template.fields):
        lacking = " and ".join(f"{{{own}}}" for own in left_out)
        fault = f"lacks {lacking}, which `task: {task.name}` needs" if lacking else "names no column"
        columns = f"The columns of {source} are: {', '.join(present)[:300]}."
        raise InputError(" ".join([f"`prompt_template` {fault}.", *dict.fromkeys(template.notes), columns]))
    template.notes += [f"`prompt_template` leaves out the column `{found[own]}`." for own in left_out if own in found]
    template.notes += [
        f"`prompt_template` shows the model the column `{path}`. If that is the reference answer, it can be copied."
        for path in template.paths
        if _looks_like_an_answer(path)
    ]


def _as_prompt_text(value: Any) -> str:
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False, default=str)
    return "" if value is None else as_text(value)
