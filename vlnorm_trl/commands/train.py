"""`vlnorm train`"""

import dataclasses
import json
import os
import signal
from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from accelerate import PartialState

from ..data.reader import TaskData
from ..errors import InputError
from ..recipe import trust
from ..recipe.assembly import build_trainer
from ..recipe.changes import changes_on_resuming
from ..recipe.held_out import QuestionRecord
from ..recipe.question_log import QuestionLog
from ..recipe.settings import Recipe, load_recipe
from ..recipe.template_history import settle_fill_columns
from ..runs import run_folder
from ..runs.callbacks import MetricsFile, StepInStage
from ..runs.disk import saving
from ..runs.history import evaluations
from ..runs.launcher import OWNER
from ..runs.machine import check_all_ranks_see
from ..runs.stopping import STOP_REQUEST
from ..stages import stage
from ..trainer import VLNormGRPOTrainer
from .evaluation_folder import EvaluationFolders, write_evaluation
from .train_summary import print_summary

_UNDER_A_NOTEBOOKS_SHELL = (
    "Under `!`, a notebook's stop button kills this run before it can save. To keep the step, run "
    "`%load_ext vlnorm_trl.notebook`, and write `%vlnorm train`."
)


def run(options: Namespace) -> None:
    recipe = load_recipe(options.config, options.overrides)
    args, folder = recipe.training, Path(recipe.training.output_dir)
    if not args.save_on_each_node and not folder.is_file():
        check_all_ranks_see(folder)
    checkpoint = _checkpoint_to_resume(folder, args.resume_from_checkpoint)
    settle_fill_columns(recipe, checkpoint.absolute().parent if checkpoint else None)
    changes = changes_on_resuming(recipe, checkpoint)
    if checkpoint and _is_done_already(recipe, checkpoint, changes):
        advice = " `vlnorm push` uploads it." if args.push_to_hub else ""
        PartialState().print(f"The run in {folder} is finished, so it is left as it is.{advice}")
        PartialState().destroy_process_group()
        return
    sets: dict[str, TaskData] = {}
    trainer = build_trainer(
        recipe,
        evaluate=args.eval_strategy != "no",
        checkpoint=checkpoint,
        see_data=lambda data: sets.update(data.evaluation),
    )
    trainer.add_callback(MetricsFile)
    trainer.add_callback(EvaluationFolders(partial(write_evaluation, trainer=trainer, recipe=recipe, sets=sets)))

    trainer.accelerator.wait_for_everyone()
    with (
        run_folder.sole_writer(folder) if trainer.is_world_process_zero() else nullcontext(),
        STOP_REQUEST.on(signal.SIGINT, signal.SIGTERM),
    ):
        _train_and_save(trainer, recipe, checkpoint, changes)
    if trainer.is_world_process_zero():
        print_summary(trainer)
    try:
        if args.push_to_hub and not trainer.stopped:
            trainer.push_to_hub()
    finally:
        trainer.end()
    if trainer.stopped:
        raise trainer.stopped


def _is_done_already(recipe: Recipe, checkpoint: Path, changes: list[dict[str, Any]]) -> bool:
    """Whether this is a finished job that was started again. Resuming would undo an early stop, for one thing."""
    args, folder = recipe.training, Path(recipe.training.output_dir)
    is_the_same_job = args.resume_from_checkpoint.lower() in ("true", "yes") and changes == run_folder.read_changes(
        folder
    )
    if not (is_the_same_job and run_folder.is_finished(folder) and (folder / run_folder.RECIPE_FILE).exists()):
        return False
    state = json.loads((folder / run_folder.TRAINER_STATE_FILE).read_text(encoding="utf-8"))
    stopped_early = state["global_step"] < state["max_steps"]
    took_every_step = run_folder.step_of(checkpoint) == args.max_steps  # an epoch may have grown with its data
    return stopped_early or (took_every_step and not args.push_to_hub)  # the upload may be what failed


def _train_and_save(
    trainer: VLNormGRPOTrainer, recipe: Recipe, checkpoint: Path | None, changes: list[dict[str, Any]]
) -> None:
    args, folder = recipe.training, Path(recipe.training.output_dir)
    (question_log,) = [callback for callback in trainer.callback_handler.callbacks if isinstance(callback, QuestionLog)]
    if args.should_save:
        _prepare_folder(recipe, checkpoint, changes, question_log.record)
    if "JPY_PARENT_PID" in os.environ and OWNER not in os.environ:
        PartialState().print(_UNDER_A_NOTEBOOKS_SHELL)
    with stage("Starting to train", announce=False) as training:
        trainer.add_callback(StepInStage(training))
        trainer.train(resume_from_checkpoint=checkpoint)
    if trainer.stopped:
        return
    scored = evaluations(trainer.state.log_history)
    ended_on_evaluation = scored and scored[-1]["step"] == trainer.state.global_step
    if args.eval_strategy != "no" and not args.load_best_model_at_end and not ended_on_evaluation:
        trainer.evaluate()

    with stage("Saving the model"), saving("the final model", folder):
        trainer.save_model(_internal_call=True)  # without the upload, which comes after all is safe
        question_log.gather_and_save(folder, args.should_save)
        trainer.create_model_card(model_name=folder.absolute().name)
        if args.should_save:
            state = json.dumps(dataclasses.asdict(trainer.state), indent=2, sort_keys=True)
            run_folder.write_atomically(folder / run_folder.TRAINER_STATE_FILE, state)


def _prepare_folder(
    recipe: Recipe, checkpoint: Path | None, changes: list[dict[str, Any]], questions: QuestionRecord
) -> None:
    folder = Path(recipe.training.output_dir)
    # Resuming inside a downloaded run does not make the other files in it the user's.
    is_the_users = not trust.may_be_a_strangers(folder) or not any(folder.glob("[!_]*"))
    if checkpoint and (message := run_folder.set_aside_later_checkpoints(folder, checkpoint)):
        print(message, flush=True)
    if checkpoint and (earlier := folder / run_folder.QUESTIONS_FILE).exists():
        questions |= QuestionRecord.load(earlier)  # the folder may hold a final model that is ahead of the checkpoint
    dataclasses.replace(questions, not_drawn=set()).save(folder)  # until the run ends, any question may be drawn
    if changes or (folder / run_folder.CHANGES_FILE).exists():
        run_folder.write_atomically(folder / run_folder.CHANGES_FILE, json.dumps(changes, indent=2))
    descriptions = [" ".join(run_folder.described(change).split()) for change in changes]  # on one line each
    notes = "".join(f"# Changed {description}\n" for description in descriptions)
    run_folder.write_atomically(folder / run_folder.RECIPE_FILE, notes + recipe.to_yaml())
    trust.remember(recipe.stored_values(), folder if is_the_users else None)
    (folder / run_folder.TRAINER_STATE_FILE).unlink(missing_ok=True)  # a run taken further is unfinished again


def _checkpoint_to_resume(folder: Path, wanted: str | None) -> Path | None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"`output_dir` is {folder}, which is a file.")
    if wanted is None or wanted.lower() in ("false", "no"):
        if run_folder.holds_results(folder):
            raise InputError(
                f"{folder} holds another run. Choose another `--output_dir`, or go on with that run by adding "
                "`--resume_from_checkpoint true`."
            )
        return None
    if wanted.lower() not in ("true", "yes"):
        if not run_folder.is_complete(Path(wanted)):
            raise InputError(f"{wanted} is not a complete checkpoint. `--resume_from_checkpoint true` finds one.")
        if run_folder.holds_results(folder) and Path(wanted).resolve().parent != folder.resolve():
            raise InputError(f"{folder} holds another run than that of {wanted}. Choose another `--output_dir`.")
        return Path(wanted)
    checkpoint = run_folder.last_complete_checkpoint(folder)
    is_our_unfinished_run = (folder / run_folder.RECIPE_FILE).exists() and not run_folder.is_finished(folder)
    if checkpoint is None and run_folder.holds_results(folder) and not is_our_unfinished_run:
        raise InputError(f"{folder} holds a finished model and no checkpoint to resume. Choose another `--output_dir`.")
    say = PartialState().print
    say(f"Resuming from {checkpoint}." if checkpoint else f"{folder} has no complete checkpoint. Starting at step 0.")
    return checkpoint
