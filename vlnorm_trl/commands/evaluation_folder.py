"""Write an evaluation's table of responses with its scores: for `vlnorm eval`, and at each evaluation of a run."""

import json
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from transformers import TrainerCallback

from ..analysis.evaluations import COMPLETIONS_FILE, SCORES_FILE, mark_answers
from ..credentials import redacted
from ..data import fingerprints
from ..data.reader import TaskData
from ..errors import stepping_aside
from ..recipe.changes import scoring_settings
from ..recipe.settings import Recipe
from ..runs.run_folder import EVALUATIONS_FOLDER, evaluation_at, write_atomically
from ..trainer import VLNormGRPOTrainer


def write_evaluation(
    folder: Path,
    model: str,
    metrics: Mapping[str, float],
    trainer: VLNormGRPOTrainer,
    recipe: Recipe,
    sets: Mapping[str, TaskData],
) -> None:
    lines = (json.dumps(response, default=str) + "\n" for response in _responses(trainer, sets))
    write_atomically(folder / COMPLETIONS_FILE, "".join(lines))
    scores = redacted({"model": model}) | dict(metrics) | {"settings": scoring_settings(recipe)}
    scores["group_by"] = trainer.args.eval_group_by
    write_atomically(folder / SCORES_FILE, json.dumps(scores, indent=2, default=str))


def only_task_reward(trainer: VLNormGRPOTrainer) -> Any:
    """The reward function that says what is solved, unless several do."""
    each_alone = torch.full((len(trainer.reward_funcs),) * 2, torch.nan).fill_diagonal_(1)
    deciding = (~trainer.task_scores(each_alone).isnan()).nonzero()
    return trainer.reward_funcs[int(deciding)] if len(deciding) == 1 else None


def _responses(trainer: VLNormGRPOTrainer, sets: Mapping[str, TaskData]) -> list[dict[str, Any]]:
    """The lines of completions.jsonl. By its fingerprints, a question is known again under another prompt."""
    responses = [{"set": name, **row} for name, rows in trainer.eval_samples.items() for row in rows]
    counts = {name: rows[-1]["question"] + 1 for name, rows in trainer.eval_samples.items()}
    if counts == {name: len(data.fingerprints) for name, data in sets.items()}:  # a subclass may evaluate others
        for response in responses:
            digests = sets[response["set"]].fingerprints[response["question"]]
            if trainer.environment_factories:  # which can make many questions of one prompt
                digests = (fingerprints.of_templated_row(digests, response["columns"])[1], *digests)
            response["fingerprint"], *response["other_fingerprints"] = digests
    opens_think = _template_opens_think(trainer, responses[0]["prompt"])
    mark_answers(responses, only_task_reward(trainer), opens_think and [row["truncated"] for row in responses])
    return responses


def _template_opens_think(trainer: VLNormGRPOTrainer, prompt: Any) -> bool:
    if not (isinstance(prompt, list) and trainer.processing_class.chat_template):
        return False
    options = {"add_generation_prompt": True, **(trainer.args.chat_template_kwargs or {})}
    return trainer.processing_class.apply_chat_template(prompt, tokenize=False, **options).rstrip().endswith("<think>")


class EvaluationFolders(TrainerCallback):
    """Keeps each evaluation of a run. `write` takes the folder, a name for the model, and the metrics."""

    def __init__(self, write: Callable[[Path, str, Mapping[str, float]], None]) -> None:
        self._write = write

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """On resuming, drop what was scored after the checkpoint. That may lie in another run's folder."""
        if not state.is_world_process_zero:
            return
        kept, named = Path(args.output_dir, EVALUATIONS_FOLDER), Path(str(args.resume_from_checkpoint))
        source = named.absolute().parent / EVALUATIONS_FOLDER
        if named.is_dir() and source.is_dir() and source.resolve() != kept.resolve():
            shutil.copytree(source, kept, dirs_exist_ok=True)
        for folder in kept.glob("step-[0-9]*"):
            if not state.global_step or int(folder.name.removeprefix("step-")) > state.global_step:
                shutil.rmtree(folder)

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: Any = None, **kwargs: Any) -> None:
        # A callback of the user's may evaluate other sets, under a prefix of its own.
        if state.is_world_process_zero and "eval_questions" in (metrics or ()):
            folder = evaluation_at(Path(args.output_dir), state.global_step)
            with stepping_aside(f"the record of this evaluation in {folder}"):
                self._write(folder, f"step {state.global_step}", metrics)
