"""Prompt templates: which braces name a column of the data, and the prompt that a row then gets."""

import difflib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from .columns import IMAGE_COLUMNS
from .layouts import CANDIDATES, column_names, lookup, same_name
from .tasks import Task
from .text_formats import as_text

_BRACES = re.compile(r"\{([^{}\n]+)\}")
# One letter is no command here: a `\n` in single quotes reaches us as two characters.
_LATEX_COMMAND_BEFORE = re.compile(r"(\\[a-zA-Z]{2,})(?:\[[^\[\]]*\]|\{(?:[^{}]|\{[^{}]*\})*\})*\Z")
_LEAST_LIKENESS = 0.75  # of a misspelling to its column, as `Boyd` has to `Body`


@dataclass
class Template:
    r"""A template, matched with one source's columns. Braces that it does not list, such as `\boxed{}`, are text."""

    text: str
    fields: dict[int, str] = field(default_factory=dict)  # the task's field for the braces at each position
    columns: dict[int, str] = field(default_factory=dict)  # the path of any other column
    notes: list[str] = field(default_factory=list)

    @property
    def paths(self) -> list[str]:
        """The other columns, each once, in an order that does not depend on the template's wording."""
        return sorted(set(self.columns.values()), key=str.lower)

    def cells(self, record: Any) -> dict[str, str]:
        """The text of each of `paths` in a record. An empty cell gives an empty text."""
        return {path: _as_prompt_text(lookup(record, path)) for path in self.paths}

    def render(self, row: Mapping[str, Any], cells: Mapping[str, str]) -> str:
        """Fills the braces in one pass, so that braces inside a cell stay."""

        def filled(braces: re.Match[str]) -> str:
            if braces.start() in self.fields:
                return str(row[self.fields[braces.start()]])
            return cells[self.columns[braces.start()]] if braces.start() in self.columns else braces[0]

        return _BRACES.sub(filled, self.text)


def names_in(text: str | None) -> set[str]:
    """What stands between braces, whether or not it names a column."""
    return set(_BRACES.findall(text or ""))


def of_fields(text: str, task: Task) -> Template:
    """A template that fills in only the task's own fields, spelled exactly."""
    return Template(text, {b.start(): b[1] for b in _BRACES.finditer(text) if b[1] in task.prompt_fields})


def match(
    text: str, task: Task, found: Mapping[str, str], records: Sequence[Any], source: str, fill_columns: bool = True
) -> Template:
    """Decide what each pair of braces stands for. `found` has the path of each of the task's fields in `records`."""
    template = of_fields(text, task)
    present = column_names(records)
    answers = [*CANDIDATES["answer"], found.get("answer", "answer")] if task.reward_fields else []
    for braces in _BRACES.finditer(text):
        if braces.start() in template.fields:
            continue
        name, command = braces[1], _LATEX_COMMAND_BEFORE.search(text, 0, braces.start())
        path = found["prompt"] if "prompt" in found and same_name(name, "prompt") else name
        is_column = _is_a_column(path, records, present)
        own_field = _field_named(name, is_column, task, found)
        if any(same_name(name, answer) for answer in answers):
            if is_column and not command:
                template.notes.append(_stays(name, "that column may give the answer away"))
        elif not (is_column or own_field):
            if not command and (doubt := _doubt(name, [column for column in present if column not in answers], text)):
                template.notes.append(_stays(name, doubt))
        elif command:
            if not _looks_like_an_answer(name):  # `\boxed{answer}` shows a form
                advice = f"it is an argument of `{command[1]}`. To fill in that column, write `{{{{{name}}}}}`"
                template.notes.append(_stays(name, advice))
        elif not fill_columns:
            template.notes.append(_stays(name, "this run does not fill in other columns (see fill_columns)"))
        elif own_field:
            template.fields[braces.start()] = own_field
        else:
            template.columns[braces.start()] = path
    _check(template, task, found, present, source)
    if found.get("prompt") in template.paths and any(isinstance(lookup(r, found["prompt"]), list) for r in records):
        raise InputError(
            f"The prompts of {source} are messages, which `prompt_template` cannot hold. Name the text of one, as in "
            f"`{{{found['prompt']}.0.content}}`."
        )
    template.notes = list(dict.fromkeys(template.notes))
    return template


def _field_named(name: str, is_column: bool, task: Task, found: Mapping[str, str]) -> str | None:
    """A field can be named by the column that it is read from, or in another letter case."""
    fields = [own for own in task.prompt_fields if own in found]
    return next(
        (own for own in fields if same_name(name, found[own]) or (same_name(name, own) and not is_column)), None
    )


def _is_a_column(path: str, records: Sequence[Any], present: Sequence[str]) -> bool:
    if not path.strip() or path.strip().lower() in IMAGE_COLUMNS:
        return False
    value = next((value for record in records if (value := lookup(record, path)) is not None), None)
    if path.strip().isdigit() and isinstance(value, dict | list):
        return False  # rows that are pairs of messages have the keys 0 and 1, which `10^{1}` does not mean
    return value is not None or any(same_name(path, column) for column in present)


def _doubt(name: str, columns: Sequence[str], text: str) -> str | None:
    """Why braces that name no column may have been meant to: they are near one, or are written like those that do."""
    by_lower_case = {column.lower(): column for column in columns if not _looks_like_an_answer(column)}
    near = difflib.get_close_matches(name.strip().lower(), by_lower_case, n=1, cutoff=_LEAST_LIKENESS)
    if near and not same_name(name, near[0]):
        return f"it names no column. Did you mean `{{{by_lower_case[near[0]]}}}`?"
    titled = [other for other in names_in(text) if other.istitle() and other.lower() in by_lower_case]
    if name.lower() in CANDIDATES["question"] or (titled and name.istitle() and name.isidentifier()):
        return "it names no column"
    return None


def _looks_like_an_answer(path: str) -> bool:
    return path.strip().lower() in CANDIDATES["answer"]


def _stays(name: str, reason: str) -> str:
    return f"`{{{name}}}` in `prompt_template` stays as it is: {reason}{'' if reason.endswith('?') else '.'}"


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
