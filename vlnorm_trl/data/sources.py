"""From a path, a Hub id or the name of a shipped set to raw records."""

import glob
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import datasets
from huggingface_hub import hf_hub_download

from ..errors import InputError, first_line, nearest
from ..publishing.hub import check_reachable
from . import public_sets
from .files import SUFFIXES, dataset_records, file_records, suffix
from .puzzles import distinct_puzzles
from .text_formats import Record
from .word_problems import word_problems

GENERATED_ROWS = {"train": 20_000, "test": 256}
WORD_PROBLEMS = {"train": 4000, "test": 256}


@dataclass(frozen=True)
class Source:
    """`split` may carry a range of rows, as in `train[:1000]`. Files have one split, whatever its name."""

    path: str | list[str]
    split: str = "train"
    config: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    streamed_rows: int | None = None  # read as a stream, and no further
    loaded: Mapping[str, Any] | None = None  # its splits, if it is at hand already

    @property
    def name(self) -> str:
        return self.path if isinstance(self.path, str) else ", ".join(self.path)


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
    records: Iterator[Record]
    if source.streamed_rows:
        stop = min(filter(None, (stop, start + source.streamed_rows)))
    if source.loaded is not None:
        records = dataset_records(_choose_split(source.loaded, source.name, split, exact_split))
    elif source.name.startswith("generated:"):
        records = _generated(source.name, split)
    elif source.name.startswith("public:"):
        records = _numbered(_choose_split(public_sets.splits_of(source.name), source.name, split, exact_split))
    elif files := _named_files(source):
        if exact_split and not (start or stop):
            raise MissingSplit(f"{source.name} is one set of rows, and has no split `{split}`.")
        records = _records_of_files(files, known_columns, notes)
    else:
        chosen = _choose_split(_splits(source), source.name, split, exact_split)
        if isinstance(chosen, datasets.Dataset | datasets.IterableDataset):
            records = dataset_records(chosen)
        else:
            records = _records_of_files([_local(name) for name in chosen], known_columns, notes)
    return itertools.islice(records, start, stop)


def _named_files(source: Source) -> list[Path]:
    """Those of a path, a glob or a list of either. None for a folder or a Hub id."""
    files = []
    for name in [source.path] if isinstance(source.path, str) else source.path:
        path = _local(name)
        if path.is_file():
            files.append(path)
        elif not path.exists() and glob.has_magic(name):
            matches = [Path(match) for match in sorted(glob.glob(str(path), recursive=True)) if Path(match).is_file()]
            if not matches:
                raise InputError(f"No file matches {name}.")
            files += matches
        elif name != source.name or (
            not path.exists() and (suffix(path) in SUFFIXES or not re.fullmatch(r"\w[\w.-]*/[\w.-]+", name))
        ):
            beside = [str(other) for other in path.parent.glob("*") if other.suffix == path.suffix and other != path]
            fault = "is a folder" if path.exists() else "does not exist"
            raise InputError(f"The data file {name} {fault}. {nearest(path, beside)}".strip())
    return files


def _records_of_files(files: list[Path], known_columns: Collection[str], notes: list[str]) -> Iterator[Record]:
    if len(files) == 1:
        return file_records(files[0], known_columns, notes)
    return (
        (f"{file.name}, {place}", record)
        for file in files
        for place, record in file_records(file, known_columns, notes)
    )


def _generated(name: str, split: str) -> Iterator[Record]:
    if name == "generated:words" and split in WORD_PROBLEMS:
        return _numbered(word_problems(WORD_PROBLEMS[split], split == "test"))
    sizes = name.removeprefix("generated:").split(",")
    if not set(sizes) <= {"3", "4"} or split not in GENERATED_ROWS:
        raise InputError(
            "Generated sets are `generated:3`, `generated:4`, `generated:3,4` and `generated:words`, split train or "
            "test."
        )
    puzzles = distinct_puzzles(GENERATED_ROWS[split], [int(size) for size in sizes], held_out=split == "test")
    return _numbered({"nums": list(puzzle.nums), "target": puzzle.target} for puzzle in puzzles)


def _numbered(rows: Iterable[dict[str, Any]]) -> Iterator[Record]:
    return ((f"row {number}", row) for number, row in enumerate(rows, start=1))


def _local(url: str) -> Path:
    if not url.startswith("hf://"):
        return Path(url).expanduser()
    parts = re.fullmatch(r"hf://datasets/([^/]+/[^/@]+)(?:@([^/]+))?/(.+)", url)
    if parts is None:
        raise InputError(f"{url} must have the form hf://datasets/OWNER/NAME/FILE.")
    check_reachable(parts[1], "dataset")
    try:
        return Path(hf_hub_download(parts[1], parts[3], repo_type="dataset", revision=parts[2] and unquote(parts[2])))
    except Exception as error:
        raise _hub_error(url, error) from error


def _splits(source: Source) -> Mapping[str, Any]:
    """For each split of a folder or a Hub id, its data set, or its files where `datasets` would guess their types."""
    path = Path(source.name).expanduser()
    if not path.exists():
        check_reachable(source.name, "dataset")
    try:
        if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
            loaded = datasets.load_from_disk(str(path))
            return loaded if isinstance(loaded, dict) else {"train": loaded}
        name = str(path) if path.exists() else source.name
        if source.streamed_rows and not path.exists():
            return datasets.load_dataset(name, source.config, streaming=True)
        files = datasets.load_dataset_builder(name, source.config).config.data_files or {}
        kinds = {suffix(Path(file)) for of_split in files.values() for file in of_split}
        if kinds - {".parquet"} and kinds <= set(SUFFIXES):
            return {str(split): list(of_split) for split, of_split in files.items()}
        return datasets.load_dataset(name, source.config)
    except Exception as error:  # `datasets` and the Hub client have no common base for their errors
        if path.exists():
            raise InputError(f"The folder {path} cannot be read as a data set: {first_line(error)}") from error
        raise _hub_error(source.name, error) from error


def _hub_error(name: str, error: Exception) -> InputError:
    return InputError(
        f"`{name}` is no local path, and the Hub did not give it: {first_line(error)}\n"
        "Check the name, the network and `hf auth login`, or download the data and give its path."
    )


def _choose_split(splits: Mapping[str, Any], name: str, split: str, exact: bool) -> Any:
    if split in splits:
        return splits[split]
    if len(splits) == 1 and split in ("train", "test") and not exact:
        return next(iter(splits.values()))
    raise MissingSplit(f"{name} has no split `{split}`. It has {', '.join(splits)}.")
