"""The YAML block at the top of a model card. The Hub checks it, and refuses a whole upload for one wrong value."""

import re
import unicodedata
from contextlib import suppress
from typing import Any

import yaml

_BLOCK = re.compile(r"\A\s*---[ \t]*\r?\n(.*?)^---[ \t]*\r?\n?", re.DOTALL | re.MULTILINE)
_DATASET_TYPE = re.compile(r"(?:[\w-]+/)?[\w.-]+", re.ASCII)  # the Hub's own pattern


def dataset_type(name: str) -> str:
    """`name` in a form that the Hub accepts in a `model-index`. So `test (1).json` becomes `test-1-.json`."""
    if _DATASET_TYPE.fullmatch(name):
        return name
    without_accents = unicodedata.normalize("NFKD", name).encode("ascii", errors="ignore").decode()
    return re.sub(r"[^\w.-]+", "-", without_accents).strip("-.") or "evaluation-set"


def with_valid_dataset_types(card: str) -> str:
    """For a card that was written or edited elsewhere. One that needs no repair stays as it is, byte for byte."""
    metadata, body = _split(card)
    with suppress(KeyError, TypeError):  # the Hub will say what else is wrong
        datasets = [result["dataset"] for model in metadata["model-index"] for result in model["results"]]
        if wrong := [dataset for dataset in datasets if dataset["type"] != dataset_type(dataset["type"])]:
            for dataset in wrong:
                dataset["type"] = dataset_type(dataset["type"])
            return _joined(metadata, body)
    return card


def without_refused(card: str, reason: str) -> tuple[str, str]:
    """The card without the keys that the Hub's `reason` quotes, or else without any; and what was dropped."""
    metadata, body = _split(card)
    refused = [key for key in metadata if re.search(rf'"{re.escape(str(key))}["\[.]', reason)]
    if not refused:
        return body, "metadata"
    kept = {key: value for key, value in metadata.items() if key not in refused}
    return _joined(kept, body), ", ".join(f"`{key}`" for key in refused)


def _split(card: str) -> tuple[dict[str, Any], str]:
    if not (block := _BLOCK.match(card)):
        return {}, card
    try:
        metadata = yaml.safe_load(block[1])
    except yaml.YAMLError:
        metadata = None
    return metadata if isinstance(metadata, dict) else {}, card[block.end() :]


def _joined(metadata: dict[str, Any], body: str) -> str:
    return f"---\n{yaml.safe_dump(metadata, allow_unicode=True, sort_keys=False)}---\n{body}" if metadata else body
