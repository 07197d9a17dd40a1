"""Holding questions out of training, so that none that is scored as held out was ever trained on."""

import hashlib
import json
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from accelerate.utils import gather_object
from transformers import TrainerCallback

from ..data import checks
from ..data.reader import TaskData
from ..errors import InputError, first_line
from ..runs import run_folder

MAX_HELD_OUT_QUESTIONS = 256
HELD_OUT_AMONG = 10 * MAX_HELD_OUT_QUESTIONS  # the first rows of a stream
FORMAT_VERSION = 1


@dataclass
class QuestionRecord:
    """The fingerprints of the questions in a model's past, over all of its stages and resumes."""

    trained: set[str] = field(default_factory=set)  # of the training sets
    held_out: set[str] = field(default_factory=set)
    not_drawn: set[str] = field(default_factory=set)  # those of `trained` for which surely nothing was sampled yet
    scored: set[str] = field(default_factory=set)  # those of `held_out` that `max_eval_questions` has picked

    def __or__(self, other: "QuestionRecord") -> "QuestionRecord":
        trained = self.trained | other.trained
        not_drawn = trained - self.only_drawn().trained - other.only_drawn().trained
        held_out = (self.held_out | other.held_out) - trained
        return QuestionRecord(trained, held_out, not_drawn, (self.scored | other.scored) & held_out)

    def only_drawn(self) -> "QuestionRecord":
        """For a run that goes no further, so that the rest of its training set stays unseen."""
        return QuestionRecord(self.trained - self.not_drawn, self.held_out, scored=self.scored)

    def save(self, folder: Path) -> None:
        stored = {"format_version": FORMAT_VERSION, **{name: sorted(digests) for name, digests in vars(self).items()}}
        run_folder.write_atomically(folder / run_folder.QUESTIONS_FILE, json.dumps(stored, separators=(",", ":")))

    @classmethod
    def load(cls, file: Path) -> "QuestionRecord":
        try:
            stored = json.loads(file.read_text(encoding="utf-8"))
            if stored["format_version"] > FORMAT_VERSION:
                raise ValueError("it was written by a newer vlnorm-trl")
            scored = set(stored.get("scored", ()))
            return cls(set(stored["trained"]), set(stored["held_out"]), set(stored["not_drawn"]), scored)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{file} cannot be read: {first_line(error)}") from error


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


def fingerprints_of(data: TaskData) -> set[str]:
    return {digest for of_row in data.fingerprints for digest in of_row}


def rows_among(data: TaskData, fingerprints: set[str]) -> set[int]:
    return {row for row, of_row in enumerate(data.fingerprints) if not fingerprints.isdisjoint(of_row)}


def without_rows(data: TaskData, rows: Iterable[int]) -> TaskData:
    rows = set(rows)
    return data.keep([row for row in range(len(data.places)) if row not in rows]) if rows else data


def standard_choice(count: int) -> list[int]:
    """A tenth of `count` questions. The seed is fixed, so that runs with different seeds get the same ones."""
    size = min(MAX_HELD_OUT_QUESTIONS, max(1, count // 10))
    return random.Random(0).sample(range(count), size)


def split(
    data: TaskData, record: QuestionRecord, is_streamed: bool, starts_a_stage: bool = False
) -> tuple[TaskData, TaskData]:
    """The training rows, and one row for each held-out question. A question's repeats are in neither.

    A run keeps the questions that it has held out, however its data is edited, so that all of its scores are of one
    set. A next stage starts a curve of its own, so it adds to them if its data is larger.
    """
    questions = checks.rows_by_question(data)
    # However much of a stream is read, the same questions are held out.
    candidates = [rows for rows in questions if rows[0] < HELD_OUT_AMONG] if is_streamed else questions
    if len(candidates) < 2:
        raise InputError(f"{data.name} has one question, too few to hold some out. Set `eval_datasets`.")
    usual = sorted(standard_choice(len(candidates)))
    trained_rows, held_out_rows = rows_among(data, record.trained), rows_among(data, record.held_out)

    held = [rows for rows in questions if held_out_rows.intersection(rows) and trained_rows.isdisjoint(rows)]
    if starts_a_stage or not held:
        held = [candidates[n] for n in sorted(_untrained_choice(candidates, usual, trained_rows, held_out_rows))]
    if not held:
        raise nothing_left_to_hold_out(data)

    test = data.keep([rows[0] for rows in held])
    test.notes = ["Held out from training, since there is no test split and no `eval_datasets`."]
    if held != [candidates[number] for number in usual]:
        test.notes.append("They follow from what this model was trained on, so other models may be scored on others.")
    if not starts_a_stage and not record.held_out <= fingerprints_of(data):
        test.notes.append("Some that the run held out are gone or reworded, so its earlier scores are of another set.")
    return without_rows(data, (row for rows in held for row in rows)), test


def first_questions(data: TaskData, count: int, record: QuestionRecord) -> TaskData:
    """`count` rows for `max_eval_questions`. Held-out questions that the run has scored stay, in any order of rows."""
    scored = rows_among(data, record.scored)
    by_preference = sorted(range(len(data.places)), key=lambda row: row not in scored)
    return data.keep(sorted(by_preference[:count]))


def _untrained_choice(
    questions: Sequence[list[int]], standard: list[int], trained_rows: set[int], held_out_rows: set[int]
) -> list[int]:
    """As many questions as the standard choice has, if there are so many. Those held out before come first."""
    shuffled = random.Random(0).sample(range(len(questions)), len(questions))
    held_before = [number for number in shuffled if held_out_rows.intersection(questions[number])]
    by_preference = dict.fromkeys([*held_before, *standard, *shuffled])
    untrained = [number for number in by_preference if trained_rows.isdisjoint(questions[number])]
    return untrained[: len(standard)]


def nothing_left_to_hold_out(data: TaskData) -> InputError:
    return InputError(
        f"No question of {data.name} can be held out: they were in this model's training set, as happens with "
        "`eval_strategy: no`. Name other questions in `eval_datasets`. To train without scores, set "
        "`eval_strategy: no`."
    )
