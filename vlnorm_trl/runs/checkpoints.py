"""Writing checkpoints that survive a kill, and resuming from them."""

import math
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from transformers import TrainerState
from transformers.trainer_utils import rotate_checkpoints

from ..batches import Batch
from ..config import VLNormGRPOConfig
from ..ranks import Ranks
from . import disk, reference_model, resume, run_folder
from .machine import check_all_ranks_see
from .run_folder import INCOMPLETE_MARKER, TRAINER_STATE_FILE
from .stored_state import Stateful, load_state, save_state

STAGING_FOLDER = "_staging"


class Checkpoints:
    """From the first save on, a complete checkpoint exists at every moment. All ranks must call its methods together.

    Args:
        parts: Those whose state goes into each checkpoint.
        reference: Returns the reference model, if there is one.
        is_inside_a_batch: Says whether micro-batches of the latest generation batch are still to be trained on.
    """

    def __init__(
        self,
        args: VLNormGRPOConfig,
        accelerator: Accelerator,
        ranks: Ranks,
        parts: Sequence[Stateful],
        reference: Callable[[], torch.nn.Module | None],
        is_inside_a_batch: Callable[[], bool],
    ) -> None:
        self._args = args
        self._accelerator = accelerator
        self._ranks = ranks
        self._parts = parts
        self._reference = reference
        self._is_inside_a_batch = is_inside_a_batch
        self._reference_has_moved: bool = args.sync_ref_model
        self.loaded_micro_batches: list[Batch] | None = None  # from a checkpoint inside a generation batch
        self.new_optimizers_settings: list[dict[str, Any]] | None = None  # until a checkpoint's have been loaded
        self.exactly_resumable_step: int | None = None  # the last step whose checkpoint holds all of the state

    # The start of a run

    def start_run(self, wanted: str | Path | bool | None, check: Callable[[Path], None]) -> Path | None:
        """Give each part its state from the `wanted` checkpoint, or that of a new run. Returns the checkpoint.

        `check` may refuse the checkpoint, before anything in the run folder is moved.
        """
        args, run = self._args, Path(self._args.output_dir)
        saves = args.save_strategy != "no"
        if saves and not args.save_on_each_node:
            check_all_ranks_see(run)
        checkpoint = resume.checkpoint_to_resume(args, wanted)
        if checkpoint:
            check(checkpoint)
        state = load_state(checkpoint) if checkpoint else {}
        for part in self._parts:
            part.load_state_dict(state)
        self.loaded_micro_batches = resume.load_micro_batches_on_all_ranks(checkpoint, args) if checkpoint else None
        self.exactly_resumable_step = None
        self._accelerator.wait_for_everyone()
        if args.should_save and checkpoint:
            if message := run_folder.set_aside_later_checkpoints(run, checkpoint):
                self._ranks.warn(message)
        elif args.should_save and saves:
            run_folder.remove_incomplete_checkpoints(run)
        return checkpoint

    def take_loaded_micro_batches(self) -> list[Batch] | None:
        micro_batches, self.loaded_micro_batches = self.loaded_micro_batches, None
        return micro_batches

    def load_reference_model(self, checkpoint: Path, step: int) -> None:
        """Without `sync_ref_model` nothing is stored, since the reference is still the initial model."""
        if self._reference() is None:
            return
        if all(gather_object([reference_model.is_in(checkpoint)])):
            reference_model.load_on_all_ranks(self._unwrapped_reference(), checkpoint)
            self._reference_has_moved = True  # even if `sync_ref_model` is now off
        elif self._args.sync_ref_model and step >= self._args.ref_model_sync_steps:
            self._ranks.warn(
                f"{checkpoint} holds no reference model, so the reference starts again from the initial weights."
            )

    def warn_of_a_small_disk(self, model: torch.nn.Module, steps: int) -> None:
        args = self._args
        if args.save_strategy == "no":
            saves = 0
        elif args.save_strategy != "steps":
            saves = math.ceil(args.num_train_epochs)
        elif args.save_steps >= 1:
            saves = math.ceil(steps / args.save_steps)
        else:  # a share of the run
            saves = math.ceil(1 / (args.save_steps or 1))
        if warning := disk.shortage(model, args, saves, Path(args.output_dir)):
            self._ranks.warn_once(warning)

    # Saving

    def save(
        self, run: Path, state: TrainerState, write: Callable[[Path], None], micro_batches: list[Batch] | None
    ) -> Path:
        """Save the checkpoint of the current step, and return its folder.

        `write` puts the Trainer's files into the folder that it is given. `micro_batches` are those of the generation
        batch in training. If there are any, a checkpoint inside that batch keeps them.
        """
        checkpoint = run / f"checkpoint-{state.global_step}"
        # A step is saved twice when a stop, or the end of an epoch, falls on a save step.
        is_saved_already = any(gather_object([run_folder.is_complete(checkpoint)]))
        staged = run / STAGING_FOLDER / checkpoint.name
        with disk.saving(checkpoint.name, run):
            if is_saved_already:
                if self._args.should_save:
                    shutil.rmtree(staged.parent, ignore_errors=True)
                self._write(staged, state.global_step, write, micro_batches)
                self._move_over(staged, checkpoint, state)
            else:
                self._write(checkpoint, state.global_step, write, micro_batches)
            if self._args.should_save:
                rotate_checkpoints(str(run), self._args.save_total_limit, state.best_model_checkpoint, use_mtime=True)
        return checkpoint

    def _write(self, folder: Path, step: int, write: Callable[[Path], None], micro_batches: list[Batch] | None) -> None:
        """The folder carries a marker until every rank has written its share."""
        args = self._args
        saves_state = not args.save_only_model
        is_inside_a_batch = self._is_inside_a_batch()
        if args.should_save:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / INCOMPLETE_MARKER).touch()
        self._accelerator.wait_for_everyone()
        write(folder)
        if saves_state and is_inside_a_batch and micro_batches:
            resume.save_micro_batches(folder, micro_batches, args)
        if saves_state and self._reference_has_moved:
            reference_model.gather_and_save(self._unwrapped_reference(), folder, args.should_save)
        self._accelerator.wait_for_everyone()
        if args.should_save:
            save_state(folder, {key: value for part in self._parts for key, value in part.state_dict().items()})
            (folder / INCOMPLETE_MARKER).unlink()
        if saves_state and (micro_batches or not is_inside_a_batch):
            self.exactly_resumable_step = step

    def _move_over(self, staged: Path, checkpoint: Path, state: TrainerState) -> None:
        """File by file. Both are of the same step, so the checkpoint stays complete throughout."""
        if state.best_model_checkpoint == str(staged):
            state.best_model_checkpoint = str(checkpoint)
        if not self._args.should_save:
            return
        state.save_to_json(str(staged / TRAINER_STATE_FILE))
        for file in [path for path in staged.rglob("*") if path.is_file()]:
            destination = checkpoint / file.relative_to(staged)
            destination.parent.mkdir(parents=True, exist_ok=True)
            file.replace(destination)
        shutil.rmtree(staged.parent, ignore_errors=True)

    def _unwrapped_reference(self) -> torch.nn.Module:
        return self._accelerator.unwrap_model(self._reference(), keep_torch_compile=False)
