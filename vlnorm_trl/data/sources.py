"""From a path, a Hub id or a generator's name to raw records."""

import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import datasets
import pyarrow.parquet
from huggingface_hub import hf_hub_download

from ..errors import InputError, first_line, nearest
from ..hub import check_reachable
from .encoding import GUESSED_NOTE, read_text
from .puzzles import distinct_puzzles
from .text_formats import Record, json_records, table_records

GENERATED_ROWS = {"train": 20_000, "test": 256}
_SUFFIXES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".parquet")


@dataclass(frozen=True)
class Source:
    """`split` may carry a range of rows, as in `train[:1000]`. A single file has one split, whatever its name."""

    path: str
    split: str = "train"
    config: str | None = None
    columns: dict[str, str] = field(default_factory=dict)


class MissingSplit(InputError):
    pass


def open_records(
    source: Source, known_columns: Collection[str], notes: list[str], exact_split: bool = False
) -> Iterator[Record]:
    """Unless `exact_split`, the only split that a source has stands in for `train` or `test`."""
    parts = re.fullmatch(r"([^\[\]]+)(?:\[(\d*):(\d*)\])?", source.split)
    if parts is None:
        raise InputError(f"The split `{source.split}` must be a name, with or without rows, as in `train[100:200]`.")
    split, start, stop = parts[1], int(parts[2] or 0), int(parts[3]) if parts[3] else None
    path = _downloaded(source.path) if source.path.startswith("hf://") else Path(source.path).expanduser()
    if source.path.startswith("generated:"):
        records = _generated(source.path, split)
    elif path.is_file():
        if exact_split and not (start or stop):
            raise MissingSplit(f"{source.path} is one file, and has no split `{split}`.")
        records = _file_records(path, known_columns, notes)
    else:
        records = _dataset_records(_choose_split(_load(source, path), source.path, split, exact_split))
    return itertools.islice(records, start, stop)


def _generated(name: str, split: str) -> Iterator[Record]:
    sizes = name.removeprefix("generated:").split(",")
    if not set(sizes) <= {"3", "4"} or split not in GENERATED_ROWS:
        raise InputError("Generated puzzles are `generated:3`, `generated:4` or `generated:3,4`, split train or test.")
    puzzles = distinct_puzzles(GENERATED_ROWS[split], [int(size) for size in sizes], held_out=split == "test")
    return ((f"row {n}", {"nums": list(p.nums), "target": p.target}) for n, p in enumerate(puzzles, start=1))


def _file_records(path: Path, known_columns: Collection[str], notes: list[str]) -> Iterator[Record]:
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"{path} is of no known format. Save it as one of {', '.join(_SUFFIXES)}.")
    if suffix == ".parquet":
        try:
            return _dataset_records(datasets.Dataset(pyarrow.parquet.read_table(path)))
        except (OSError, ValueError) as error:
            raise InputError(f"{path} cannot be read as Parquet: {first_line(error)}") from error
    text, encoding = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty.")
    if encoding == "cp1252":
        notes.append(GUESSED_NOTE)
    if suffix not in (".csv", ".tsv"):
        return json_records(text, str(path))
    return table_records(text, str(path), known_columns)


def _dataset_records(dataset: datasets.Dataset) -> Iterator[Record]:
    rows = (
        dict(zip(batch, values, strict=True))
        for batch in dataset.with_format(None).iter(batch_size=1000)
        for values in zip(*batch.values(), strict=True)
    )
    return ((f"row {number}", row) for number, row in enumerate(rows, start=1))


def _downloaded(url: str) -> Path:
    parts = re.fullmatch(r"hf://datasets/([^/]+/[^/]+)/(.+)", url)
    if parts is None:
        raise InputError(f"{url} must have the form hf://datasets/OWNER/NAME/FILE.")
    check_reachable(parts[1], "dataset")
    try:
        return Path(hf_hub_download(parts[1], parts[2], repo_type="dataset"))
    except Exception as error:
        raise _hub_error(url, error) from error


def _load(source: Source, path: Path) -> Any:
    if not path.exists() and (path.suffix.lower() in _SUFFIXES or not re.fullmatch(r"\w[\w.-]*/[\w.-]+", source.path)):
        beside = [str(other) for other in path.parent.glob("*") if other.suffix == path.suffix]
        raise InputError(f"The data file {source.path} does not exist. {nearest(path, beside)}".strip())
    if not path.exists():
        check_reachable(source.path, "dataset")
    try:
        if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
            return datasets.load_from_disk(str(path))
        return datasets.load_dataset(str(path) if path.exists() else source.path, source.config)
    except Exception as error:  # `datasets` and the Hub client have no common base for their errors
        if path.exists():
            raise InputError(f"The folder {path} cannot be read as a data set: {first_line(error)}") from error
        raise _hub_error(source.path, error) from error


def _hub_error(name: str, error: Exception) -> InputError:
    return InputError(
        f"`{name}` is no local path, and the Hub did not give it: {first_line(error)}\n"
        "Check the name, the network and `hf auth login`, or download the data and give its path."
    )


def _choose_split(loaded: Any, name: str, split: str, exact: bool) -> datasets.Dataset:
    splits = loaded if isinstance(loaded, dict) else {"train": loaded}
    if split in splits:
        return splits[split]
    if len(splits) == 1 and split in ("train", "test") and not exact:
        return next(iter(splits.values()))
    raise MissingSplit(f"{name} has no split `{split}`. It has {', '.join(splits)}.")
