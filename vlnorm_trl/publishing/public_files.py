"""What an upload carries of each file in a model's folder. The folder itself stays as it is.

No value of `env`, or of the `args` of the user's own code, is published. Nor is a path on this machine, except that
of an adapter's base model, without which the adapter would not load.
"""

import json
import shutil
import struct
from collections.abc import Callable, Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import transformers
import yaml

from ..credentials import WITHHELD, private_texts
from ..errors import first_line
from ..ranks import logger
from ..runs import run_folder
from .model_card import CARD_FILE, public_card
from .public_names import hub_model_id, public_recipe, without_local_paths

# Checkpoints, and our locks and half-written files. The Trainer leaves out the same.
_LEFT_OUT_PATHS = ("checkpoint-*", "_*", ".git/*", ".cache/*", "wandb/*")
# These hold settings and paths in forms that cannot be cleaned, and no loader reads them.
_LEFT_OUT_NAMES = ("training_args.bin", ".env", ".env.*", "*.env", "*.log", "*.out", "*.err")
# Notes, reports and job scripts, in which a value of the recipe may be quoted.
_SEARCHED_SUFFIXES = (".md", ".txt", ".html", ".csv", ".sh", ".sbatch", ".toml", ".ipynb")
_OF_THE_TOKENIZER = ("merges.txt", "vocab.txt")


def stage(folder: Path, staging: Path) -> list[Path]:
    """Fill `staging` with what may be published of `folder`, and return those files.

    A file that needs no change is linked, so weights are never copied.
    """
    private = private_texts(run_folder.read_recipe(folder, with_secrets=True))
    staged = []
    for file in sorted(folder.rglob("*")):
        relative = file.relative_to(folder)
        if _is_left_out(relative) or not file.is_file():
            continue
        try:
            content = _public_content(file, private)
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError, yaml.YAMLError) as error:
            logger.warning(f"{file} is not uploaded, since it cannot be checked for secrets: {first_line(error)}")
            continue
        target = staging / relative
        target.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            _link(file, target)
        else:
            target.write_bytes(content.encode(errors="surrogateescape") if isinstance(content, str) else content)
        staged.append(target)
    return staged


def local_base_of(folder: Path) -> str | None:
    """The path of the base model, if `folder` holds an adapter whose base is not on the Hub."""
    file = folder / "adapter_config.json"
    base = json.loads(file.read_bytes()).get("base_model_name_or_path") if file.is_file() else None
    return base if base and not hub_model_id(base) else None


def _is_left_out(relative: Path) -> bool:
    by_path = any(fnmatch(relative.as_posix(), pattern) for pattern in _LEFT_OUT_PATHS)
    return by_path or any(fnmatch(relative.name, pattern) for pattern in _LEFT_OUT_NAMES)


def _public_content(file: Path, private: list[str]) -> str | bytes | None:
    """None if the file is published as it is."""
    if file.name == CARD_FILE:
        return public_card(file.read_text(encoding="utf-8", errors="replace"))
    if file.suffix in (".yaml", ".yml"):  # the run's recipe, or the user's own if they train into their project
        return _public_yaml(file)
    if file.name == run_folder.CHANGES_FILE:
        return _edited_json(file, _public_changes)
    if file.name == run_folder.TRAINER_STATE_FILE:
        return _edited_json(file, _public_state)
    if file.name.endswith("config.json"):
        return _edited_json(file, _public_config)
    if ".tfevents." in file.name:
        return _without_arguments(file.read_bytes())
    if private and file.suffix in _SEARCHED_SUFFIXES and file.name not in _OF_THE_TOKENIZER:
        text = file.read_bytes().decode(errors="surrogateescape")
        for value in sorted(private, key=len, reverse=True):
            text = text.replace(value, WITHHELD)
        return text
    return None


def _public_yaml(file: Path) -> str | None:
    values = yaml.safe_load(file.read_bytes())
    if not isinstance(values, dict):
        return None
    return yaml.safe_dump(public_recipe(values), allow_unicode=True, sort_keys=False, width=120)


def _edited_json(file: Path, edit: Callable[[Any], Any]) -> str | None:
    stored = json.loads(file.read_bytes())
    edited = edit(stored)
    return None if edited == stored else json.dumps(edited, indent=2)


def _public_changes(changes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    public = []
    for change in changes:
        old, new = (public_recipe({key: pair[side] for key, pair in change["changed"].items()}) for side in (0, 1))
        public.append({**change, "changed": {key: [old[key], new[key]] for key in old}})
    return [change for change in public if change["changed"]]


def _public_state(state: Mapping[str, Any]) -> dict[str, Any]:
    """A stateful callback stores its arguments here, so only the states of transformers' own callbacks are kept."""
    callbacks = state.get("stateful_callbacks") or {}
    best = state.get("best_model_checkpoint")
    return {
        **state,
        "best_model_checkpoint": best and Path(best).name,
        "stateful_callbacks": {name: entry for name, entry in callbacks.items() if hasattr(transformers, name)},
    }


def _public_config(value: Any, key: str = "") -> Any:
    """A config notes where its model was loaded from, and so may each of its sub-configs."""
    if isinstance(value, dict):
        return {name: _public_config(item, name) for name, item in value.items()}
    if key == "base_model_name_or_path" and isinstance(value, str):
        return hub_model_id(value) or value
    return without_local_paths(value) if key.endswith("name_or_path") else value


def _without_arguments(events: bytes) -> bytes:
    """TensorBoard's log without the records of all arguments and of the model's config.

    A record is its length in 8 bytes, a checksum in 4, the data, and another checksum in 4.
    """
    records, start = [], 0
    while start + 8 <= len(events):
        end = start + 16 + struct.unpack_from("<Q", events, start)[0]
        records.append(events[start:end])
        start = end
    return b"".join(record for record in records if b"/text_summary" not in record)


def _link(file: Path, target: Path) -> None:
    try:
        target.symlink_to(file.absolute())
    except OSError:  # Windows allows links only to some users
        shutil.copyfile(file, target)
