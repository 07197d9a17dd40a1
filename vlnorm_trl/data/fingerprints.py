"""Short digests by which a question is known again in a later command, whatever prompt is then built around it."""

import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from .columns import IMAGE_COLUMNS

DIGEST_BYTES = 6


def of_row(row: Mapping[str, Any], found_fields: Collection[str]) -> tuple[str, ...]:
    """One digest for each form in which the source gives the question: a puzzle, a bare question, a written prompt.

    Two rows hold the same question if they share a digest. Runs store these, so they must never change.
    """
    forms = []
    if "nums" in found_fields and "target" in found_fields:
        forms.append(f"{sorted(row['nums'])} {row['target']}")
    if "question" in found_fields:
        forms.append(row["question"])
    if "prompt" in found_fields and row.get("prompt"):
        forms.append(_text_of(row["prompt"]))
    if not forms:  # an environment writes the prompt from the whole row
        forms.append(json.dumps({key: row[key] for key in row if key != "prompt"}, sort_keys=True, default=str))
    return _digests(forms, row)


def of_templated_row(parts: Sequence[str], cells: Mapping[str, Any]) -> tuple[str, ...]:
    """For a question that a template builds from several columns: a digest of those parts, and one of all its cells.

    By the second, the row is known again under a template that names other columns.
    """
    filled = {key.strip().lower(): str(cell) for key, cell in cells.items() if key not in IMAGE_COLUMNS}
    return _digests(["\n".join(parts), json.dumps(filled, sort_keys=True)], cells)


def _digests(forms: Sequence[str], row: Mapping[str, Any]) -> tuple[str, ...]:
    images = b"".join(_image_identity(row.get(column)) for column in IMAGE_COLUMNS)
    return tuple(_digest(form, images) for form in forms)


def _digest(text: str, images: bytes) -> str:
    """Spacing and letter case make no other question."""
    normalised = " ".join(text.lower().split()).encode(errors="replace")
    return hashlib.blake2b(normalised + images, digest_size=DIGEST_BYTES).hexdigest()


def _text_of(prompt: Any) -> str:
    return prompt if isinstance(prompt, str) else " ".join(str(message["content"]) for message in prompt)


def _image_identity(image: Any) -> bytes:
    if isinstance(image, list):
        return b"".join(map(_image_identity, image))
    if isinstance(image, dict):
        return _image_identity(image.get("bytes") or image.get("path"))
    if isinstance(image, bytes):
        return image
    return Path(str(image)).as_posix().encode(errors="replace") if image else b""
