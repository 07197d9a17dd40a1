"""The records by which a user's own runs, code and project folders are known again.

They lie in `$HF_HOME/vlnorm`, where no download can put one. Each is a file, named by a digest of what it records.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from huggingface_hub import constants

MAX_LISTED_FILES = 1000


def add(facts: Any, content: str = "") -> None:
    with suppress(OSError):  # without the record, a later command asks for `--trust_remote_code`
        record = _file_of(facts)
        record.parent.mkdir(parents=True, exist_ok=True)
        staging = record.with_suffix(f".{os.getpid()}")  # several ranks may write at once
        staging.write_text(content, encoding="utf-8")
        staging.replace(record)


def has(facts: Any) -> bool:
    """HF_HOME may be shared, so another user's record does not count."""
    record = _file_of(facts)
    return record.exists() and (not hasattr(os, "getuid") or record.stat().st_uid == os.getuid())


def add_project(folder: Path) -> None:
    """Record that the user keeps their code in `folder`, and where that is now."""
    with suppress(OSError):
        add(["project", identity(folder)], json.dumps(sorted(_listing(folder))))
        add(["project", identity(folder), str(folder)])


def is_project(folder: Path) -> bool:
    """Whether `folder` was recorded, under any name.

    One of its files must be unchanged since. A download into a new folder could otherwise pass for a deleted project,
    because file systems reuse inode numbers.
    """
    try:
        facts = ["project", identity(folder)]
        return has(facts) and not _listing(folder).isdisjoint(json.loads(_file_of(facts).read_text(encoding="utf-8")))
    except (OSError, ValueError):
        return False


def moved_project(old_path: str, candidates: Iterable[Path]) -> Path | None:
    """The one of `candidates` that was recorded under `old_path`."""
    return next((path for path in candidates if is_project(path) and has(["project", identity(path), old_path])), None)


def identity(folder: Path) -> int:
    """What a folder keeps when it is renamed."""
    return folder.stat().st_ino


def _listing(folder: Path) -> set[str]:
    with os.scandir(folder) as entries:
        listed = islice(entries, MAX_LISTED_FILES)
        return {f"{entry.name} {entry.stat(follow_symlinks=False).st_mtime_ns}" for entry in listed}


def _file_of(facts: Any) -> Path:
    text = json.dumps(facts, sort_keys=True, default=str)
    return Path(constants.HF_HOME, "vlnorm", "trained", hashlib.sha256(text.encode()).hexdigest())
