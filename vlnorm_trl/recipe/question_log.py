"""Noting which questions a run draws, so that the others can still be held out later."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from accelerate.utils import gather_object
from transformers import TrainerCallback

from ..data.reader import TaskData
from .held_out import QuestionRecord


class QuestionLog(TrainerCallback):
    """Notes which questions a run draws. In any doubt, its whole training set counts as drawn.

    Args:
        record: The model's record, with this run's training set counted as drawn.
        drawn_before: The fingerprints of the questions that were drawn before this command.
        train: This run's training set.
        has_trained: Says whether this command has taken a step. A finished run that is resumed takes none.
    """

    def __init__(
        self,
        record: QuestionRecord,
        drawn_before: set[str],
        train: TaskData | None,
        has_trained: Callable[[], bool] = lambda: True,
    ) -> None:
        self.record, self._drawn_before, self._train, self._has_trained = record, drawn_before, train, has_trained
        self._prompts: set[bytes] = set()  # this rank's

    def note_questions(self, rows: Iterable[Mapping[str, Any]]) -> None:
        self._prompts.update(_digest_of_prompt(row.get("prompt")) for row in rows)

    def gather_and_save(self, folder: Path, writes: bool) -> None:
        """All ranks must call it."""
        prompts = set(gather_object(list(self._prompts)))
        if writes:
            replace(self.record, not_drawn=self._not_drawn(prompts)).save(folder)

    def _not_drawn(self, prompts: set[bytes]) -> set[str]:
        # A subclass may score its rows in its own way or rewrite their prompts, and an environment may write them.
        if (self._has_trained() and not prompts) or not prompts <= self._fingerprints_by_prompt.keys():
            return set()
        drawn = {digest for prompt in prompts for digest in self._fingerprints_by_prompt[prompt]}
        return self.record.trained - self._drawn_before - drawn

    @cached_property
    def _fingerprints_by_prompt(self) -> dict[bytes, list[str]]:
        found: dict[bytes, list[str]] = {}
        if self._train and self._train.has_prompts:
            for prompt, of_row in zip(self._train.prompts(), self._train.fingerprints, strict=True):
                found.setdefault(_digest_of_prompt(prompt), []).extend(of_row)
        return found


def _digest_of_prompt(prompt: Any) -> bytes:
    return hashlib.blake2b(repr(prompt).encode(errors="replace"), digest_size=8).digest()
