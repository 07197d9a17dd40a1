"""Names and settings that may be published: Hub ids as they are, and of a local path only its last part."""

import os
import re
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from ..credentials import without_private_values

# These describe the machine that trained, not the training.
_UNPUBLISHED_KEYS = (
    "output_dir", "code_folders", "logging_dir", "vllm_server_base_url", "vllm_server_host", "hub_token",
    "resume_from_checkpoint",
)  # fmt: skip
# A path in these is part of the task, and says nothing about this machine.
_SEEN_BY_THE_MODEL = ("system_prompt", "prompt_template", "chat_template", "chat_template_kwargs", "generation_kwargs")
_NAME = r"(?a:\w[\w.-]*)"
_REPO_ID = f"{_NAME}/{_NAME}"
_DATA_FILE = re.compile(r"\.(json|jsonl|csv|tsv|parquet|xlsx|gz|arrow)$", re.IGNORECASE)
_PATH_IN_TEXT = re.compile(r"(?:(?<=file://)|(?<![\w/<.~-]))(~|/[\w.-]+)(?:/[^\s/:,;'\"`]+)+/?")


def public_recipe(values: Mapping[str, Any], keep_relative: bool = True) -> dict[str, Any]:
    """What may be published of a recipe. Relative paths stay, so that it still works in the user's project."""
    of_the_training = {key: value for key, value in values.items() if key not in _UNPUBLISHED_KEYS}
    return {
        key: value if key in _SEEN_BY_THE_MODEL else without_local_paths(value, keep_relative)
        for key, value in without_private_values(of_the_training).items()
    }


def hub_model_id(name_or_path: str) -> str | None:
    """The Hub id that a model was loaded from, also where it was loaded from a folder of the Hub's cache."""
    if cached := _id_of_cache_folder(name_or_path):
        return cached
    looks_like_an_id = re.fullmatch(f"{_REPO_ID}|{_NAME}", name_or_path)  # old models such as gpt2 have no owner
    return name_or_path if looks_like_an_id and not os.path.exists(name_or_path) else None


def hub_dataset_id(source: str) -> str | None:
    """The Hub id of a data source, which may name one file as `hf://datasets/OWNER/NAME/FILE`."""
    if one_file := re.match(rf"hf://datasets/({_REPO_ID})", source):
        return one_file[1]
    looks_like_an_id = re.fullmatch(_REPO_ID, source) and not _DATA_FILE.search(source)
    return source if looks_like_an_id and not os.path.exists(source) else None


def without_local_paths(value: Any, keep_relative: bool = False) -> Any:
    """Shorten every local path in a string, or in nested lists and mappings, to its last part.

    `/home/me/data/train.csv` becomes `train.csv`, also in the middle of a sentence. `openai/gsm8k` stays.
    """
    if isinstance(value, dict):
        return {without_local_paths(key): without_local_paths(item, keep_relative) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_local_paths(item, keep_relative) for item in value]
    if not isinstance(value, str):
        return value
    if _is_a_path(value, keep_relative):
        return _id_of_cache_folder(value) or PureWindowsPath(value).name  # this class splits at either slash
    return _PATH_IN_TEXT.sub(_shortened, value)


def _id_of_cache_folder(path: str) -> str | None:
    match = re.search(r"models--([\w.-]+?)--([\w.-]+)[/\\]snapshots[/\\]\w+[/\\]?$", path)
    return f"{match[1]}/{match[2]}" if match else None


def _is_a_path(text: str, only_absolute: bool) -> bool:
    if "\n" in text:
        return False
    if re.match(r"~/|[A-Za-z]:[/\\]|/[^\s/]+/[^:]+$", text):
        return True
    if only_absolute:
        return False
    if text.startswith(("./", "../")):
        return True
    # A relative path is spelled like a Hub id, so the disk or a file's suffix must tell them apart.
    is_on_disk = os.path.exists(text) or ("*" in text and os.path.isdir(os.path.dirname(text.partition("*")[0])))
    is_a_data_file = bool(_DATA_FILE.search(text)) and "://" not in text and " " not in text
    return bool(os.path.dirname(text)) and (is_on_disk or is_a_data_file)


def _shortened(match: re.Match[str]) -> str:
    """Prose and mathematics have slashes too, so a path must start in a folder that this machine has."""
    return Path(match[0]).name if match[1] == "~" or os.path.isdir(match[1]) else match[0]
