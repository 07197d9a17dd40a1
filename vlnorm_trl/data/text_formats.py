"""Records from JSON, JSONL, CSV and TSV.

`datasets` infers a type for each column of these, which turns `025` into 25 and `NA` into nothing. So they are
parsed here, and each record keeps its place in the file for messages.
"""

import csv
import io
import itertools
import json
import re
from collections.abc import Collection, Iterator
from typing import Any

from vlnorm_rewards.math_answers import with_backslashes_restored

from ..errors import InputError

MAX_ROW_CHARACTERS = 1_000_000
MAX_NESTING = 32
HEADER_SEARCH_ROWS = 20

Record = tuple[str, Any]  # where it stands, and what it holds

_NEXT_VALUE = re.compile(r"[^\s\ufeff]")


class WrittenFloat(float):
    """A JSON number that remembers its spelling: the answer `1e5` is not the text `100000.0`."""

    __slots__ = ("text",)
    text: str

    def __new__(cls, text: str) -> "WrittenFloat":
        number = super().__new__(cls, text)
        number.text = text
        return number


class Cells(dict[str, str]):
    """A row of a table. Its delimiter hints at how numbers are written."""

    delimiter: str
    spellings: list[str]  # of the columns in the header. The keys are in lower case


def as_text(value: Any) -> str:
    if isinstance(value, dict | list):
        raise ValueError("is a list or an object, not text. Name a path into it, like `column.key`, in dataset_columns")
    return value.text if isinstance(value, WrittenFloat) else str(value).strip()


def check_limits(record: Any) -> None:
    size, level = 0, [record]
    for _ in range(MAX_NESTING + 1):
        deeper: list[Any] = []
        for value in level:
            if isinstance(value, dict):
                deeper += value.values()
            elif isinstance(value, list):
                deeper += value
            size += len(value) if isinstance(value, str) else 1
        if size + len(deeper) > MAX_ROW_CHARACTERS:
            raise ValueError(f"the row holds more than {MAX_ROW_CHARACTERS:,} characters")
        if not (level := deeper):
            return
    raise ValueError(f"the row is nested more than {MAX_NESTING} levels deep")


def json_records(text: str, name: str) -> Iterator[Record]:
    """One value a line, or one array of rows, which may be the only array in an object, or a pandas frame."""
    values = _json_values(text, name)
    head = list(itertools.islice(values, 2))
    if len(head) == 1 and (rows := _rows_within(head[0][1])) is not None:
        return ((f"row {number}", row) for number, row in enumerate(rows, start=1))
    return itertools.chain(head, values)


def _json_values(text: str, name: str) -> Iterator[Record]:
    decoder = json.JSONDecoder(parse_float=WrittenFloat)
    line, counted, position = 1, 0, 0
    while found := _NEXT_VALUE.search(text, position):
        line, counted = line + text.count("\n", counted, found.start()), found.start()
        try:
            value, position = decoder.raw_decode(text, found.start())
        except RecursionError:
            raise InputError(f"{name}, line {line}: nested more than {MAX_NESTING} levels deep.") from None
        except ValueError as error:
            where, cause = getattr(error, "lineno", line), getattr(error, "msg", error)
            raise InputError(f"{name}, line {where}: not valid JSON ({cause}).") from error
        yield f"line {line}", value


def _rows_within(value: Any) -> list[Any] | None:
    if isinstance(value, list):
        is_one_pair = len(value) == 2 and isinstance(value[0], dict) and "from" in value[0]
        return None if is_one_pair else value
    if isinstance(value, dict) and len(value) == 1 and isinstance(rows := next(iter(value.values())), list):
        return rows if all(isinstance(row, dict) and "role" not in row for row in rows) else None
    return _rows_of_a_frame(value) if isinstance(value, dict) and len(value) > 1 else None


def _rows_of_a_frame(value: dict[str, Any]) -> list[Any] | None:
    """As pandas saves one: by column and then by index, by index and then by column, or `split`."""
    if {"columns", "data"} <= value.keys() <= {"columns", "data", "index"} and isinstance(value["data"], list):
        return [dict(zip(value["columns"], row, strict=False)) for row in value["data"]]
    if not all(isinstance(inner, dict) for inner in value.values()):
        return None
    if all(key.isdecimal() for inner in value.values() for key in inner):
        index = sorted({key for inner in value.values() for key in inner}, key=int)
        return [{column: inner.get(key) for column, inner in value.items()} for key in index]
    is_one_pair = any("from" in inner for inner in value.values())
    return list(value.values()) if all(key.isdigit() for key in value) and not is_one_pair else None


def table_records(text: str, name: str, known_columns: Collection[str]) -> Iterator[Record]:
    """The rows under the header, all as text. The header is the first line that names most of the known columns."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    head = text.split("\n", HEADER_SEARCH_ROWS)[:HEADER_SEARCH_ROWS]

    def likelihood(candidate: tuple[int, str]) -> tuple[int, bool]:
        columns = _column_names(head[candidate[0]], candidate[1])
        return sum(column.lower() in known_columns for column in columns), sum(map(bool, columns)) > 1

    index, delimiter = max(itertools.product(range(len(head)), ",;\t|"), key=likelihood)
    return _table_rows(text, name, delimiter, header_line=index + 1)


def _column_names(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))]


def _trimmed(cell: str) -> str:
    r"""But for the control character that a damaged `\frac` starts with, from which a gold is repaired."""
    return cell.rstrip() if with_backslashes_restored(cell[:9])[:1] != cell[:1] else cell.strip()


def _table_rows(text: str, name: str, delimiter: str, header_line: int) -> Iterator[Record]:
    lines = io.StringIO(text)
    spellings = _column_names(list(itertools.islice(lines, header_line))[-1], delimiter)
    header = [column.lower() for column in spellings]
    if repeated := {column for column in header if column and header.count(column) > 1}:
        raise InputError(f"{name}, line {header_line}: two columns are named `{min(repeated)}`. Rename one.")
    reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=True)
    line = header_line + 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells[len(header) :]):
                raise InputError(
                    f"{name}, line {line}: {len(cells)} cells under {len(header)} columns. "
                    f"Put quotes around a cell that holds {delimiter!r}."
                )
            if [cell.strip().lower() for cell in cells] == header:
                raise InputError(f"{name}, line {line}: the header stands here again. Remove the line.")
            if any(cell.strip() for cell in cells):
                pairs = itertools.zip_longest(header, cells, fillvalue="")
                row = Cells({column: _trimmed(cell) for column, cell in pairs if column})
                row.delimiter, row.spellings = delimiter, spellings
                yield f"line {line}", row
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}. Check its quotes and its size.") from error
