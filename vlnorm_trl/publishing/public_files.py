"""What an upload carries of each file in a model's folder. The folder itself stays as it is.

The files in which a run describes itself go without private values and local paths. A model's own files go as they are.
Any other file is never rewritten: it goes as it is, or is left out if it holds a private value or a secret.
"""

import json
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import transformers
import yaml

from ..credentials import holds_a_key, private_texts
from ..errors import first_line
from ..ranks import logger
from ..runs import run_folder
from .model_card import CARD_FILE, public_card
from .public_names import hub_model_id, public_recipe, without_local_paths

# Checkpoints, our locks and half-written files, and the working folders of other tools.
_LEFT_OUT_PATHS = ("checkpoint-*", "_*", ".git/*", ".cache/*", ".vllm_lora/*", "wandb/*")
# These hold settings and paths in forms that cannot be cleaned, and no loader reads them.
_LEFT_OUT_NAMES = ("training_args.bin", ".env", ".env.*", "*.env", "*.log", "*.out", "*.err", "*.tfevents.*")
_MODELS_CONFIGS = ("config.json", "adapter_config.json", "tokenizer_config.json")
# A private value may stand in these by chance, as a word does in a vocabulary. Without them, the model would not load.
_OF_THE_MODEL = (
    "*.safetensors", "*.safetensors.index.json", "*.pt", "*.pth", "*.distcp", "*model*.bin", "optimizer*.bin",
    "tokenizer.*", "vocab.*", "merges.txt", "*tokens*.json", "chat_template.*", "generation_config.json",
    "*processor_config.json", "vlnorm_*.json", run_folder.METRICS_FILE, run_folder.QUANTIZATION_FILE,
)  # fmt: skip
_BYTES_AT_ONCE, _LONGEST_SECRET = 2**24, 2**12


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
            logger.warning(f"{file} is not uploaded: {first_line(error)}")
            continue
        target = staging / relative
        target.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            _link(file, target)
        else:
            target.write_text(content, encoding="utf-8")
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


def _public_content(file: Path, private: list[str]) -> str | None:
    """None if the file is published as it is. Raises `ValueError` if it cannot be published."""
    if file.name == run_folder.RECIPE_FILE:
        recipe = public_recipe(yaml.safe_load(file.read_bytes()))
        return yaml.safe_dump(recipe, allow_unicode=True, sort_keys=False, width=120)
    if file.name == run_folder.CHANGES_FILE:
        return _edited_json(file, _public_changes)
    if file.name == run_folder.TRAINER_STATE_FILE:
        return _edited_json(file, _public_state)
    if file.name in _MODELS_CONFIGS:
        return _edited_json(file, _public_config)
    if file.name == CARD_FILE:
        card = public_card(file.read_text(encoding="utf-8", errors="replace"))
        if not holds_a_key(card):
            return card
    elif any(fnmatch(file.name, pattern) for pattern in _OF_THE_MODEL) or not _holds_any(file, private):
        return None
    raise ValueError("it holds a private value of the recipe, or what looks like a key or a token.")


def _holds_any(file: Path, private: list[str]) -> bool:
    if file.suffix in (".yaml", ".yml"):  # it may be a recipe with private values of its own
        with suppress(AttributeError, TypeError, ValueError, yaml.YAMLError):
            private = private + private_texts(yaml.safe_load(file.read_bytes()))
    with file.open(encoding="utf-8", errors="replace") as content:
        text = ""
        while more := content.read(_BYTES_AT_ONCE):
            text = text[-_LONGEST_SECRET:] + more
            if holds_a_key(text) or any(value in text for value in private):
                return True
    return False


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


def _link(file: Path, target: Path) -> None:
    try:
        target.symlink_to(file.absolute())
    except OSError:  # Windows allows links only to some users
        shutil.copyfile(file, target)
