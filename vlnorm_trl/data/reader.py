"""The one reader for training and evaluation data."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import datasets

from vlnorm_rewards.extraction import prompt_text

from ..errors import InputError
from . import fingerprints, golds, layouts, templates
from .columns import IMAGE_COLUMNS, from_table, to_dataset
from .layouts import CANDIDATES, converter, lookup, same_name, top_level
from .sources import Source, open_records
from .tasks import Task
from .templates import Template
from .text_formats import Cells, check_limits

LAYOUT_SAMPLE_ROWS = 100
EXAMPLES_SHOWN = 3
EMPTY_PROMPT = [{"role": "user", "content": ""}]  # what TRL starts from when an environment writes the prompt
# TRL and the verifiers pass or take arguments of these names, so such a column is renamed.
_RESERVED = (
    "prompts", "completions", "completion_ids", "trainer_state", "log_extra", "log_metric", "format_credit",
    "answer_form", "starts_in_think",
)  # fmt: skip
# TRL reads a column of one of these names itself, so no column gets one as a second spelling.
_READ_BY_TRL = ("prompt", "completion", "messages", "chosen", "rejected", "environment", "environments", *IMAGE_COLUMNS)
_SPREADSHEET_DAMAGE = re.compile(
    r"\d{1,2}-(Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)|\d{4}-\d\d-\d\d 00:00:00"
    r"|-?\d[.,]\d+[eE]\+\d\d|-?\d+,\d\d?"
)


@dataclass
class TaskData:
    """Rows with `prompt`, the task's fields and every other column, and what there is to say about them."""

    name: str
    dataset: datasets.Dataset
    places: list[str]  # where each row stands in its source
    columns: dict[str, str]
    notes: list[str] = field(default_factory=list)
    fingerprints: list[tuple[str, ...]] = field(default_factory=list)  # of each row's question
    template_columns: list[str] = field(default_factory=list)  # those that the template fills in, beside the fields
    spellings: list[str] = field(default_factory=list)  # of the columns in the source

    @property
    def has_prompts(self) -> bool:
        """False if an environment writes all of them."""
        return "prompt" in self.dataset.column_names

    def keep(self, indices: Sequence[int]) -> "TaskData":
        places = [self.places[index] for index in indices]
        kept = [self.fingerprints[index] for index in indices] if self.fingerprints else []
        rows = self.dataset.select(indices)
        return replace(self, dataset=rows, places=places, notes=list(self.notes), fingerprints=kept)

    def other_spellings(self, wanted: Iterable[str] = ()) -> dict[str, str]:
        """The column behind each further name: the source's spelling, lower case, and any case that is `wanted`."""
        present = self.dataset.column_names
        columns = {path.strip().lower(): name for name, path in self.columns.items() if name in present}
        columns |= {name.strip().lower(): name for name in reversed(present)}
        names = [*self.spellings, *(name.strip().lower() for name in self.spellings), *sorted(wanted)]
        return {
            name: column
            for name in names
            if name not in (*present, *_RESERVED, *_READ_BY_TRL)
            and (column := columns.get(name.strip().lower())) not in (None, *IMAGE_COLUMNS)
        }

    def add_spellings(self, spellings: Mapping[str, str]) -> None:
        if spellings:
            table, features = self.dataset.with_format("arrow")[:], dict(self.dataset.features)
            for name, column in spellings.items():
                table, features[name] = table.append_column(name, table.column(column)), features[column]
            self.dataset = from_table(table, features)

    def with_prompts(self, prompts: list[Any]) -> "TaskData":
        table = self.dataset.with_format("arrow")[:]
        column = to_dataset([{"prompt": prompt} for prompt in prompts], Path())
        if self.has_prompts:
            table = table.set_column(table.column_names.index("prompt"), "prompt", column.data.column("prompt"))
        else:
            table = table.append_column("prompt", column.data.column("prompt"))
        return replace(self, dataset=from_table(table, {**self.dataset.features, **column.features}))

    @property
    def image_column(self) -> str | None:
        return next((name for name in reversed(IMAGE_COLUMNS) if name in self.dataset.column_names), None)

    def images(self) -> list[list[dict[str, Any]]]:
        """Each row's, as bytes or a path."""
        if not self.image_column:
            return [[] for _ in self.places]
        cells = self.dataset.with_format("arrow")[:][self.image_column].to_pylist()
        return [cell if isinstance(cell, list) else [cell] if cell else [] for cell in cells]

    def prompts(self) -> list[Any]:
        return self.values("prompt") if self.has_prompts else [EMPTY_PROMPT] * len(self.places)

    def question_text(self, index: int) -> str:
        """The row's question, or else its prompt. Of a chat, only the last user message, since rows share the rest."""
        prompt = self.values("question")[index] if "question" in self.columns else self.prompts()[index]
        if isinstance(prompt, list):
            prompt = [message for message in prompt if message.get("role") == "user"][-1:]
        return prompt_text(prompt)

    def values(self, column: str) -> list[Any]:
        return self.dataset.select_columns(column)[:][column]

    def note_rows(self, indices: Sequence[int], what: str, detail: Callable[[int], object]) -> None:
        if indices:
            examples = [f"{self.places[index]}: {detail(index)!r:.70}" for index in indices[:EXAMPLES_SHOWN]]
            self.notes.append(_counted(len(indices), what, examples))


def read(
    source: Source,
    task: Task,
    template: templates.Prompt | None = None,
    chat: bool = False,
    exact_split: bool = False,
    *,
    answer_form: str | None = None,
    list_golds: str = "first",
    decimal_comma: bool | None = None,
    has_environment: bool = False,
    fill_columns: bool = True,
) -> TaskData:
    """Written prompts are used as they are, unless `template` is given and what it names is there too.

    Without `fill_columns`, the template gets only the task's own fields.
    With `has_environment`, a row needs no prompt, since the environment's `reset` can write it.
    """
    notes: list[str] = []
    known = {path for paths in CANDIDATES.values() for path in paths} | {c.lower() for c in source.columns.values()}
    other_names = templates.names_in(template) - set(task.prompt_fields)
    records = open_records(source, known | {name.strip().lower() for name in other_names}, notes, exact_split)
    # A column that the template names may first appear in any row.
    head = list(itertools.islice(records, None if other_names else LAYOUT_SAMPLE_ROWS))
    if not head:
        raise InputError(f"{source.name} has no rows in `{source.split}`.")
    for place, record in head:
        _check_limits(record, source.name, place)
    samples = [record for _, record in head]
    columns = layouts.find_fields(task, samples[:LAYOUT_SAMPLE_ROWS], source.columns, source.name)
    chat = chat or any(key in IMAGE_COLUMNS for record in samples for key in top_level(record))  # TRL needs messages
    chat = chat or isinstance(template, list)
    if template is None:
        prompter = templates.of_fields(task.default_template(chat, answer_form), task)
        columns = layouts.without_template(task, columns, source.columns, has_environment)
        needed = () if "prompt" in columns else task.prompt_fields or ("prompt",)
    else:
        prompter = templates.match(template, task, columns, samples, source.name, fill_columns)
        columns = _fields_under(prompter, task, columns, source)
        needed = tuple(prompter.fields.values())
    layouts.check_found((*needed, *task.reward_fields), columns, samples, source.name)
    notes += prompter.notes
    converters = {name: converter(name, path) for name, path in columns.items()}
    extra_name = _extra_namer(columns)

    rows: list[dict[str, Any]] = []
    places, incomplete, placeholders, listed = [], [], [], {}
    repaired, digests, templated, gaps = [], [], [], {}
    spellings: dict[str, None] = {}
    delimiter = None
    for place, record in itertools.chain(head, records):
        _check_limits(record, source.name, place)
        row = {}
        for name, path in columns.items():
            value = lookup(record, path)
            try:
                row[name] = "" if value is None else converters[name](value)
            except ValueError as error:
                raise InputError(f"{source.name}, {place}: `{path}` ({value!r:.60}) {error}.") from error
        delimiter = record.delimiter if isinstance(record, Cells) else delimiter
        entries: Any = row.get("answer")
        if entries is not None:
            entries = [golds.with_decimal_points(entry) for entry in entries] if decimal_comma else entries
            row["answer"] = ", ".join(entries if list_golds == "parts" else entries[:1])
            if golds.is_placeholder(row["answer"]):
                placeholders.append(f"{place}: {row['answer']!r}")
                continue
        left_to_environment = has_environment and row.get("prompt") == ""
        if left_to_environment:
            row = {name: value for name, value in row.items() if value != "" or name in task.reward_fields}
        cells = prompter.cells(record)
        empty = [path for path, text in cells.items() if not text]
        if missing := [name for name, value in row.items() if value == ""] or _lacking(prompter, empty, record):
            incomplete.append(f"{place}: no {missing[0]}")
            continue
        extras = {kept: value for key, value in top_level(record).items() if (kept := extra_name(key))}
        digests.append(fingerprints.of_row(row | extras, found_fields=row.keys()))
        spellings.update(dict.fromkeys(record.spellings if isinstance(record, Cells) else top_level(record)))
        if cells:
            parts = [*(str(row[name]) for name in task.prompt_fields if name in row), *cells.values()]
            templated.append(fingerprints.of_templated_row(parts, top_level(record)))
        if empty:
            gaps[len(rows)] = empty[0]
        if left_to_environment:
            rows.append(row | extras)
        else:
            prompt = row.pop("prompt", None) or prompter.render(row, cells)
            rows.append({"prompt": _in_form(prompt, chat, task), **row, **extras})
        places.append(place)
        if "answer" in columns and golds.lost_a_backslash(lookup(record, columns["answer"])):
            repaired.append(len(rows) - 1)
        if list_golds == "first" and len(entries or ()) > 1:
            listed[len(rows) - 1] = entries

    if not rows:
        dropped = incomplete + placeholders
        raise InputError(f"{source.name}: {_counted(len(dropped), 'incomplete, which is all', dropped)}")
    if any("prompt" in row for row in rows):  # a table has the column in all rows or in none
        rows = [row if "prompt" in row else {"prompt": EMPTY_PROMPT, **row} for row in rows]
    else:
        del columns["prompt"]
    if incomplete:
        notes.append(_counted(len(incomplete), "dropped as incomplete", incomplete))
    if placeholders:
        notes.append(_counted(len(placeholders), "dropped for a placeholder in place of a gold", placeholders))
    dataset = to_dataset(rows, Path(source.name).expanduser().parent)
    if templated and "nums" not in columns:  # a puzzle is the same, whatever else its prompt says
        # A bare question such as "How many are left?" may stand in many problems, and then names none of them.
        is_enough = "question" in columns and len(set(digests)) == len({of_row[0] for of_row in templated})
        digests = [own + bare for own, bare in zip(templated, digests, strict=True)] if is_enough else templated
    data = TaskData(
        source.name, dataset, places, columns, notes, digests, prompter.paths, list(filter(None, spellings))
    )
    data.note_rows(list(gaps), "kept, with an empty cell in a column that the template names", gaps.__getitem__)
    what = r"with a gold whose `\f`, `\t` or `\b` had been read as a string escape; the backslash is restored"
    data.note_rows(repaired, what, lambda index: rows[index]["answer"])
    differing = golds.differing(listed)
    what = "with a list of golds that differ; the first counts, unless `list_golds: parts` makes them one answer"
    data.note_rows(differing, what, listed.__getitem__)
    if "answer" in columns and delimiter:
        if decimal_comma is None:
            golds.check_no_decimal_commas([row["answer"] for row in rows], places, delimiter, source.name)
        odd = [index for index, row in enumerate(rows) if _SPREADSHEET_DAMAGE.fullmatch(row["answer"])]
        what = "kept, though a spreadsheet may have made the answer a date, a rounded number or a decimal comma"
        data.note_rows(odd, what, lambda index: rows[index]["answer"])
    return data


def _fields_under(template: Template, task: Task, found: dict[str, str], source: Source) -> dict[str, str]:
    """The fields to read, when the recipe's template writes the prompts."""
    can_render = all(name in found for name in template.fields.values())
    insists_on_prompts = "prompt" in source.columns and found["prompt"] not in template.paths
    if "prompt" in found and (insists_on_prompts or not can_render):
        raise InputError(
            f"The prompts of {source.name} are already written, so `prompt_template` would wrap them twice. Remove it, "
            "or name the column of bare questions in `dataset_columns`."
        )
    return {name: path for name, path in found.items() if name in (*template.fields.values(), *task.reward_fields)}


def _lacking(template: Template, empty: list[str], record: Any) -> list[str]:
    """Those of the template's `empty` columns without which the row is no question. A hint may be empty."""
    has_nothing = len(empty) == len(template.paths) and not template.fields
    is_a_footer = isinstance(record, Cells) and len(record) > 2 and sum(map(bool, record.values())) == 1
    return [path for path in empty if has_nothing or is_a_footer or path.strip().lower() in CANDIDATES["question"]]


def _check_limits(record: Any, name: str, place: str) -> None:
    try:
        check_limits(record)
    except ValueError as error:
        raise InputError(f"{name}, {place}: {error}.") from error


def _counted(count: int, what: str, examples: list[str]) -> str:
    return f"{count:,} row{'s' * (count != 1)} {what} ({'; '.join(examples[:EXAMPLES_SHOWN])})."


def _extra_namer(columns: dict[str, str]) -> Callable[[str], str | None]:
    """The name under which a source column reaches the reward functions, or None if a field stands for it."""
    replaced = {"prompt", "0", "1", *columns, *(path for path in columns.values() if not same_name(path, "solution"))}
    replaced = {name.lower() for name in replaced}
    return lambda key: None if key.strip().lower() in replaced else f"source_{key}" if key in _RESERVED else key


def _in_form(prompt: Any, chat: bool, task: Task) -> Any:
    if isinstance(prompt, str):
        return [{"role": "user", "content": prompt}] if chat else prompt
    # verl stores a base model's plain prompt as one message.
    is_plain = len(prompt) == 1 and not chat and task.template is not None
    return prompt[0]["content"] if is_plain else prompt
