"""From one data file to raw records."""

import csv
import io
from collections.abc import Collection, Iterator
from pathlib import Path

import datasets
import pyarrow.parquet

from ..errors import InputError, first_line
from .encoding import GUESSED_NOTE, read_text
from .text_formats import HEADER_SEARCH_ROWS, Record, json_records, table_records

SUFFIXES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".parquet", ".xlsx")


def suffix(path: Path) -> str:
    """That of what is inside, for a gzipped file."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def file_records(path: Path, known_columns: Collection[str], notes: list[str]) -> Iterator[Record]:
    kind = suffix(path)
    if kind not in SUFFIXES:
        raise InputError(f"{path} is of no known format. Save it as one of {', '.join(SUFFIXES)}.")
    if kind == ".parquet":
        try:
            return dataset_records(datasets.Dataset(pyarrow.parquet.read_table(path)))
        except (OSError, ValueError) as error:
            raise InputError(f"{path} cannot be read as Parquet: {first_line(error)}") from error
    text, encoding = (_sheet_as_csv(path, known_columns, notes), "utf-8") if kind == ".xlsx" else read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    if encoding == "cp1252":
        notes.append(GUESSED_NOTE)
    if kind not in (".csv", ".tsv", ".xlsx"):
        return json_records(text, str(path))
    return table_records(text, str(path), known_columns)


def dataset_records(dataset: datasets.Dataset | datasets.IterableDataset) -> Iterator[Record]:
    for name, feature in (dataset.features or {}).items():  # images stay bytes until a batch needs them
        if isinstance(getattr(feature, "feature", feature), datasets.Image):
            undecoded = datasets.Image(decode=False)
            dataset = dataset.cast_column(name, datasets.List(undecoded) if hasattr(feature, "feature") else undecoded)
    rows = (
        dict(zip(batch, values, strict=True))
        for batch in dataset.with_format(None).iter(batch_size=1000)
        for values in zip(*batch.values(), strict=True)
    )
    return ((f"row {number}", row) for number, row in enumerate(rows, start=1))


def _sheet_as_csv(path: Path, known_columns: Collection[str], notes: list[str]) -> str:
    """The first sheet that names a known column, with the values of formulas as last saved."""
    import openpyxl

    try:
        sheets = {sheet.title: list(sheet.values) for sheet in openpyxl.load_workbook(path, data_only=True).worksheets}
    except Exception as error:  # openpyxl passes on those of zipfile and of its XML parser
        raise InputError(f"{path} cannot be read as a workbook: {first_line(error)}") from error
    filled = [title for title, rows in sheets.items() if any(cell is not None for row in rows for cell in row)]
    filled.sort(
        key=lambda title: (
            not any(
                str(cell).strip().lower() in known_columns for row in sheets[title][:HEADER_SEARCH_ROWS] for cell in row
            )
        )
    )
    if len(filled) > 1:
        notes.append(f"Only the sheet {filled[0]!r} is read, of {len(filled)}.")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(sheets[filled[0]] if filled else [])
    return text.getvalue()
