"""The training and evaluation sets that a recipe names, read and checked."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy

from ..data import checks, prompts
from ..data.checks import Renderer
from ..data.reader import TaskData, read
from ..data.sources import MissingSplit, Source
from ..data.tasks import get_task
from ..errors import InputError, check_choice, first_line
from . import held_out
from .held_out import HELD_OUT_AMONG, QuestionRecord
from .task_settings import TaskArguments

UNNAMED = "eval"


def read_for(task: TaskArguments, source: Source, exact_split: bool = False) -> TaskData:
    """The rows with the prompts that are sent."""
    data = read(
        source,
        task.definition,
        task.prompt_template,
        task.chat_prompts,
        exact_split,
        answer_form=task.answer_form,
        list_golds=task.list_golds,
        decimal_comma=task.decimal_comma,
        has_environment=bool(task.environment_factory),
        fill_columns=task.fill_columns is not False,
    )
    # Another verifier may want another form than the task's.
    definition = task.definition if task.uses_own_verifier else get_task("custom")
    return prompts.prepare(data, definition, task.answer_form, task.keep_prompts, task.system_prompt)


def check(data: TaskData, task: TaskArguments) -> str | None:
    """Leaves notes in `data`. Returns a line on the form of its answers, where a gold can be written in one."""
    checks.note_repeats(data)
    if task.task != "math" or not task.uses_own_verifier:
        return None
    checks.note_uncheckable_golds(data)
    return prompts.check_golds_earn_one(data, task.answer_form)


def prompt_limit(max_prompt_length: int | None, max_completion_length: int | None, context: int | None) -> int | None:
    """Prompts must leave room in the model's context for a full-length response."""
    if context is None:
        return max_prompt_length
    room = context - (max_completion_length or 0)
    if room < 1:
        raise InputError(f"`max_completion_length` leaves no room for a prompt in the model's {context} positions.")
    return min(room, max_prompt_length or room)


class RecipeData:
    """Reads the training set only when it is asked for, or when the evaluation set must come out of it."""

    def __init__(
        self,
        task: TaskArguments,
        tokenizer: Any,
        max_prompt_length: int | None,
        streamed_rows: int = 0,
        template_options: dict[str, Any] | None = None,
        load_processor: Callable[[], Any] | None = None,
        earlier_questions: QuestionRecord | None = None,
        is_resumed: bool = False,
        starts_a_stage: bool = False,
    ) -> None:
        """`streamed_rows` is what the run can use of a stream. The processor is loaded once there are images.

        `earlier_questions` are those of the model's past. A resumed run goes on holding out what it held out before.
        So does an evaluation. Only a run that `starts_a_stage` may hold out more.
        """
        self._earlier = earlier_questions or QuestionRecord()
        self._is_resumed, self._starts_a_stage = is_resumed, starts_a_stage
        self._held_out: set[str] = set()
        self._scored: set[str] = set()
        self._task, self._limit = task, max_prompt_length
        self.renderer = Renderer(tokenizer, template_options or {})
        self._load_processor = load_processor
        is_streamed = task.streaming if task.datasets else task.dataset_streaming
        self._streamed_rows = streamed_rows + HELD_OUT_AMONG if is_streamed else None
        self.train: TaskData | None = None
        self.evaluation: dict[str, TaskData] = {}

    def read_train(self) -> TaskData:
        self.train = self.train or self._without_earlier_held_out(self._training_source)
        return self.train

    @cached_property
    def _training_source(self) -> TaskData:
        return self._read(self._own_source(self._task.dataset_train_split))

    def _without_earlier_held_out(self, data: TaskData) -> TaskData:
        if not self._is_resumed:
            return data
        return held_out.without_rows(data, held_out.rows_among(data, self._earlier.held_out))

    def question_record(self) -> QuestionRecord:
        """Of the model once it has been trained on the sets that were read."""
        trained = held_out.fingerprints_of(self.train) if self.train else set()
        earlier = self._earlier if self._is_resumed else QuestionRecord(self._earlier.trained)
        return earlier | QuestionRecord(trained, self._held_out, scored=self._scored)

    def read_evaluation(self) -> None:
        named = self._task.eval_datasets
        if isinstance(named, str | list):
            named = {UNNAMED: named}
        if named:
            sets = {name: self._read(self._eval_source(name, entry)) for name, entry in named.items()}
        else:
            sets = {UNNAMED: self._test_split_or_held_out()}
        for name, data in sets.items():
            if (most := self._task.max_eval_questions) and most < len(data.places):
                data.notes.append(f"Only the first {most} of {len(data.places):,} rows are used (max_eval_questions).")
                data = data.keep(range(most)) if named else held_out.first_questions(data, most, self._earlier)
                self._scored = held_out.fingerprints_of(data) & self._held_out
            rows = sorted(held_out.rows_among(data, self._earlier.trained))
            if rows and not self._is_resumed:  # for a resumed run, the report compares with its training set
                what = "kept, though the model has been trained on the same question"
                data.note_rows(rows, what, data.question_text)
            self.evaluation[name] = data

    @property
    def sets(self) -> list[TaskData]:
        """Those that have been read."""
        return [data for data in (self.train, *self.evaluation.values()) if data is not None]

    def longest_prompt(self) -> int:
        return max(max(self.renderer.token_counts(data)) for data in self.sets)

    def eval_dataset(self) -> Any:
        """In the form that the trainer takes."""
        sets = {name: data.dataset for name, data in self.evaluation.items()}
        return sets[UNNAMED] if list(sets) == [UNNAMED] else sets or None

    def report(self) -> str:
        """Runs the slower checks."""
        checks.check_same_template_columns(self.sets)
        lines = []
        for label, data in [("train", self.train), *self.evaluation.items()]:
            if data is not None:
                form = check(data, self._task)
                if self.train is not None and data is not self.train:
                    checks.note_overlap(data, self.train)
                lines += [f"{label}: {len(data.places):,} rows from {data.name}", *(f"  {n}" for n in data.notes)]
                if form:
                    lines.append(f"  Responses must write the answer as: {form}.")
        return "\n".join(lines)

    def _own_source(self, split: str) -> Source:
        if self._task.datasets:
            return self._source_of_mixture(self._mixture, split)
        if not self._task.dataset_name:
            raise InputError("The recipe needs `dataset_name`: a Hub id or a local file.")
        return Source(self._task.dataset_name, split, self._task.dataset_config, self._columns(), self._streamed_rows)

    def _source_of_mixture(self, mixture: Any, split: str) -> Source:
        names = [str(entry.get("path")) for entry in self._task.datasets or ()]
        return Source(names, split, None, self._columns(), self._streamed_rows, mixture)

    @cached_property
    def _mixture(self) -> Any:
        return self._load_mixture(self._task.test_split_size)

    def _load_mixture(self, size: float | None) -> Any:
        """By TRL's loader. Its split is drawn without a seed, and must be the same in every rank and command."""
        from trl import DatasetMixtureConfig, get_dataset

        task, before = self._task, numpy.random.get_state()
        entries = list(task.datasets or ())
        numpy.random.seed(0)
        try:
            return get_dataset(DatasetMixtureConfig(entries, task.streaming, int(size) if size and size >= 1 else size))
        except Exception as error:  # `datasets` and the Hub client have no common base for their errors
            raise InputError(f"The mixture in `datasets` cannot be loaded: {first_line(error)}") from error
        finally:
            numpy.random.set_state(before)

    def _eval_source(self, name: str, entry: Any) -> Source:
        entry = {"path": entry} if isinstance(entry, str | list) else entry
        if not isinstance(entry, dict) or "path" not in entry or name == "mean":
            raise InputError(
                f"`eval_datasets.{name}` must be a path or a mapping with `path`, and not be named `mean`."
            )
        for key in entry:
            check_choice(f"a key of eval_datasets.{name}", key, ("path", "split", "config", "columns"))
        # A lone set is taken to be laid out like the training set.
        columns = self._columns() if name == UNNAMED else {}
        return Source(**{"split": "test", "columns": columns, **entry})

    def _columns(self) -> dict[str, str]:
        return self._task.dataset_columns if isinstance(self._task.dataset_columns, dict) else {}

    def _read(self, source: Source, exact_split: bool = False) -> TaskData:
        data = read_for(self._task, source, exact_split)
        if data.image_column is not None and self._load_processor:
            self.renderer = self.renderer._replace(processor=self._load_processor())
            self._load_processor = None
        return checks.drop_long_prompts(data, self.renderer, self._limit) if self._limit else data

    def _test_split_or_held_out(self) -> TaskData:
        try:
            test = self._read(self._own_source(self._task.dataset_test_split), exact_split=True)
        except MissingSplit:
            if self._task.dataset_test_split != "test":
                raise
            is_streamed = bool(self._streamed_rows)
            train, test = held_out.split(self._training_source, self._earlier, is_streamed, self._starts_a_stage)
            self.train = self._without_earlier_held_out(train)
        else:
            if not (self._task.datasets and self._task.test_split_size):
                return test  # the source's own split
            test = self._without_trained_questions(test)
        self._held_out = held_out.fingerprints_of(test)
        return test

    def _without_trained_questions(self, test: TaskData) -> TaskData:
        """TRL draws a mixture's test split by rows, and draws another when `test_split_size` or the data changes."""
        earlier = self._earlier
        if earlier.held_out and not self._starts_a_stage and held_out.fingerprints_of(test) != earlier.held_out:
            all_rows = self._read(self._source_of_mixture(self._load_mixture(None), "train"))
            if held_out.rows_among(all_rows, earlier.held_out):
                return held_out.split(all_rows, earlier, is_streamed=False)[1]
        trained = earlier.trained | held_out.fingerprints_of(self.read_train())
        rows = held_out.rows_among(test, trained)
        if len(rows) == len(test.places):
            raise held_out.nothing_left_to_hold_out(test)
        test.note_rows(sorted(rows), "dropped, since a training set has the same question", test.question_text)
        return held_out.without_rows(test, rows)
