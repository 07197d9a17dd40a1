"""Holding questions out of training, so that none that is scored as held out was ever trained on."""

import json
import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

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
