"""`dynamic_sampling_backoff`: a prompt that gave no signal sits out the next passes over the data."""

import base64
import zlib
from typing import Any

import numpy as np

# The passes that a prompt sits out, by how many of its groups in a row had no signal.
PASSES_OUT = (0, 1, 2, 4)


class Backoff:
    """Five bytes for each prompt. Every rank keeps the same table, since all see every group's scores."""

    def __init__(self, prompts: int) -> None:
        self._misses = np.zeros(prompts, dtype="u1")
        self._returns_in_pass = np.zeros(prompts, dtype="<u4")

    def sits_out(self, row: int, data_pass: int) -> bool:
        return bool(data_pass < self._returns_in_pass[row])

    def note(self, row: int, data_pass: int, had_signal: bool) -> None:
        """Record the outcome of a group that was drawn in `data_pass`."""
        misses = 0 if had_signal else min(int(self._misses[row]) + 1, len(PASSES_OUT) - 1)
        self._misses[row] = misses
        self._returns_in_pass[row] = data_pass + 1 + PASSES_OUT[misses] if misses else 0

    def share_sitting_out(self, data_pass: int) -> float:
        """Of all prompts, those that will miss the pass after `data_pass`."""
        return float((self._returns_in_pass > data_pass + 1).mean())

    def to_json(self) -> dict[str, Any]:
        return {"misses": _packed(self._misses), "returns_in_pass": _packed(self._returns_in_pass)}

    @classmethod
    def from_json(cls, stored: dict[str, Any] | None, prompts: int) -> "Backoff":
        """A table for a data set of another size says nothing about this one, so every prompt then starts afresh."""
        backoff = cls(prompts)
        if stored:
            misses = _unpacked(stored["misses"], like=backoff._misses)
            returns_in_pass = _unpacked(stored["returns_in_pass"], like=backoff._returns_in_pass)
            if misses is not None and returns_in_pass is not None:
                backoff._misses, backoff._returns_in_pass = misses, returns_in_pass
        return backoff


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(values.tobytes())).decode()


def _unpacked(text: str, like: np.ndarray) -> np.ndarray | None:
    data = zlib.decompressobj().decompress(base64.b64decode(text), like.nbytes + 1)
    return np.frombuffer(data, dtype=like.dtype).copy() if len(data) == like.nbytes else None
