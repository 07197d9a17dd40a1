"""The small state that the trainer's parts add to a checkpoint, and the file that holds each key.

docs/runs.md describes the format.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, Protocol

from .run_folder import Progress, write_atomically

# These keys have a file each, unless they are empty. `Progress` has one too, and all other keys share the last.
_OWN_FILES = {"keep_counts": "dynamic_sampling.json", "pool": "pool.json"}
_EXTRA_STATE_FILE = "extra_state.json"


class Stateful(Protocol):
    """A part with state that a resumed run needs."""

    def state_dict(self) -> dict[str, Any]:
        """Rank 0 stores this as JSON, so it must be the same on all ranks. No two parts use the same key."""

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """All ranks call it as training starts, with all parts' keys. Any may be missing. A new run has none."""


def save_state(checkpoint: Path, state: Mapping[str, Any]) -> None:
    remaining = dict(state)
    Progress(**{field.name: remaining.pop(field.name) for field in fields(Progress)}).save(checkpoint)
    for key, name in _OWN_FILES.items():
        if value := remaining.pop(key, None):
            write_atomically(checkpoint / name, json.dumps(value, separators=(",", ":")))
    write_atomically(checkpoint / _EXTRA_STATE_FILE, json.dumps(remaining))


def load_state(checkpoint: Path) -> dict[str, Any]:
    state = asdict(Progress.load(checkpoint))
    for key, name in _OWN_FILES.items():
        if (checkpoint / name).exists():
            state[key] = _read(checkpoint / name)
    if (checkpoint / _EXTRA_STATE_FILE).exists():
        state |= _read(checkpoint / _EXTRA_STATE_FILE)
    return state


def _read(file: Path) -> Any:
    return json.loads(file.read_text(encoding="utf-8"))
