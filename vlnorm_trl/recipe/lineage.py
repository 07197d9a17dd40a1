"""Which questions a model was trained on, in its own run and in the stages before it.

A run stores that in vlnorm_questions.json. An older run has no such file, so its data is read again as its recipe says.
"""

import copy
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import transformers
from trl import GRPOConfig

from .. import shipped
from ..errors import InputError, first_line
from ..runs import run_folder
from . import held_out
from .datasets import RecipeData, prompt_limit
from .held_out import QuestionRecord
from .task_settings import TaskArguments


class Lineage:
    """Looks up the records of models, and collects a warning for each that cannot be worked out.

    Args:
        tokenizer: The model's. Prompts that were too long for it were not trained on.
        context: The number of positions that the model has, if it has a limit.
        current: The task of the command at hand. Its data stands in for a file of the same name that has moved.
    """

    def __init__(self, tokenizer: Any, context: int | None, current: TaskArguments | None = None) -> None:
        self._tokenizer, self._context, self._current = tokenizer, context, current
        self._visited: set[Path] = set()
        self.warnings: list[str] = []

    def questions_of(self, model: str, revision: str | None = None) -> QuestionRecord:
        """`model` is a run folder, a checkpoint, a merged model or a Hub id."""
        if file := _find_file(model, run_folder.QUESTIONS_FILE, revision):
            return QuestionRecord.load(file)
        recipe = _find_file(model, run_folder.RECIPE_FILE, revision)
        if recipe is None or recipe.resolve() in self._visited:
            return QuestionRecord()
        self._visited.add(recipe.resolve())
        _find_file(model, run_folder.CHANGES_FILE, revision)  # of a model on the Hub, this fetches it
        history = list(_settings_over_time(recipe.parent))
        held_out_rows = _is_of_the_first_release(model, revision)
        starting_model = str(history[0].get("model_name_or_path") or shipped.STARTER_NAME)
        record = self.questions_of(starting_model).only_drawn()
        for settings in history:
            try:
                record |= self._read_again(settings, held_out_rows)
            except (InputError, TypeError) as error:
                self.warnings.append(
                    f"The training data of {model} cannot be read again ({first_line(error)}), so it is not known "
                    "whether the model was trained on the held-out questions."
                )
        return record

    def _read_again(self, settings: dict[str, Any], held_out_rows: bool) -> QuestionRecord:
        task = self._task_of(settings)
        if not (task.dataset_name or task.datasets):
            return QuestionRecord()
        if held_out_rows:  # that release added no instruction to a prompt, which counts in its length
            task.keep_prompts = True
        tokenizer = copy.copy(self._tokenizer)
        tokenizer.chat_template = task.chat_template or tokenizer.chat_template
        completion_length = settings.get("max_completion_length", GRPOConfig.max_completion_length)
        limit = prompt_limit(task.max_prompt_length, completion_length, self._context)
        data = RecipeData(task, tokenizer, limit, template_options=settings.get("chat_template_kwargs"))
        everything = data.read_train()
        if settings.get("eval_strategy") != "no" and not task.eval_datasets:
            data.read_evaluation()
        if not (held_out_rows and data.train is not everything):
            return data.question_record()
        if any("placeholder" in note for note in everything.notes):  # it kept those rows, so its choice is unknown
            return QuestionRecord(held_out.fingerprints_of(everything))
        rows = held_out.standard_choice(len(everything.places))
        trained = held_out.fingerprints_of(held_out.without_rows(everything, rows))
        return QuestionRecord(trained, held_out.fingerprints_of(everything.keep(rows)) - trained)

    def _task_of(self, settings: dict[str, Any]) -> TaskArguments:
        keys = {field.name for field in dataclasses.fields(TaskArguments)} - {"max_eval_questions"}
        task = TaskArguments(**{key: value for key, value in settings.items() if key in keys})
        task.fill_columns = bool(task.fill_columns)  # a stored recipe says so if they were filled in
        old, new = task.dataset_name, self._current and self._current.dataset_name
        if isinstance(old, str) and isinstance(new, str) and Path(old).name == Path(new).name:
            task.dataset_name = old if Path(old).exists() else new
        return task


def _find_file(model: str, name: str, revision: str | None) -> Path | None:
    """In a model's folder, in the run around a checkpoint, or on the Hub."""
    folder = Path(shipped.model_path(model))
    if folder.is_dir():
        is_checkpoint = folder.resolve().name.startswith("checkpoint-")
        files = [folder / name, *([folder.resolve().parent / name] if is_checkpoint else [])]
        return next((file for file in files if file.is_file()), None)
    try:
        return Path(transformers.utils.cached_file(model, name, revision=revision))
    except (OSError, TypeError, ValueError):  # most models have no such file
        return None


def _settings_over_time(run: Path) -> Iterator[dict[str, Any]]:
    """The last settings, then those before each resume that changed some."""
    settings = run_folder.read_recipe(run, with_secrets=True)
    yield settings
    for change in reversed(run_folder.read_changes(run)):
        settings = settings | {key: old for key, (old, _) in change["changed"].items()}
        yield settings


def _is_of_the_first_release(model: str, revision: str | None) -> bool:
    """That release held out rows, not questions. Its stored arguments lack a field of all later ones.

    The file is a pickle, so it is searched and not loaded.
    """
    file = _find_file(model, "training_args.bin", revision)
    content = file.read_bytes() if file else b""
    return b"vl_alpha" in content and b"_is_resolved" not in content and b"segment_tokens" not in content
