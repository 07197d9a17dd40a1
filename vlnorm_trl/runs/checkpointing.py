"""Writing checkpoints that survive a kill, and resuming from them."""

import math
import shutil
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object, is_peft_model
from transformers import BitsAndBytesConfig
from transformers.trainer_utils import rotate_checkpoints

from ..errors import Stopped
from ..scores import TaskRewards
from ..trl_internals import run_patches
from . import disk, reference_model, resume, run_folder
from .base import RunBase
from .machine import check_all_ranks_see
from .run_folder import INCOMPLETE_MARKER, TRAINER_STATE_FILE, Progress

STAGING_FOLDER = "_staging"


class Checkpointing(RunBase):
    _buffered_inputs: Any
    task_rewards: TaskRewards

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.keep_counts: list[list[int]] = []  # dynamic sampling's informative and drawn groups in recent batches
        self.pool: run_folder.PendingGroups | None = None
        self.stopped: Stopped | None = None  # set if a signal ended the last `train()`
        self._stored_micro_batches: list[Any] | None = None
        self._clock_zero: float | None = None
        self._exactly_resumable_step: int | None = None  # the last step whose checkpoint holds all of the state
        super().__init__(*args, **kwargs)
        self._reference_has_moved: bool = self.args.sync_ref_model

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        """As `Trainer.train`. `resume_from_checkpoint=True` takes the last complete checkpoint."""
        run = Path(self.args.output_dir)
        saves = self.args.save_strategy != "no"
        if saves and not self.args.save_on_each_node:
            check_all_ranks_see(run)
        checkpoint = resume.checkpoint_to_resume(self.args, resume_from_checkpoint)
        self._load_run_state(checkpoint)
        self._clock_zero = time.monotonic() - self.progress.train_seconds
        self._step = 0  # an earlier call leaves its own
        self._buffered_inputs = None
        self._exactly_resumable_step = None
        self.accelerator.wait_for_everyone()
        if self.args.should_save and checkpoint:
            if message := run_folder.set_aside_later_checkpoints(run, checkpoint):
                self._ranks.warn(message)
        elif self.args.should_save and saves:
            run_folder.remove_incomplete_checkpoints(run)
        with run_patches.without_eval_on_start(self.args) if checkpoint else nullcontext():
            return super().train(checkpoint and str(checkpoint), *args, **kwargs)

    def _load_run_state(self, checkpoint: Path | None) -> None:
        """The reverse of `_save_run_state`. Without a checkpoint, the state of a new run. All ranks must call it."""
        if checkpoint is None:
            self.progress, self.keep_counts, self.pool, self._stored_micro_batches = Progress(), [], None, None
            return
        self.progress = Progress.load(checkpoint)
        self.keep_counts = run_folder.load_keep_counts(checkpoint)
        self.pool = run_folder.PendingGroups.load(checkpoint)
        self._stored_micro_batches = resume.load_micro_batches_on_all_ranks(checkpoint, self.args)
        if self.pool and not self._stored_micro_batches:  # the batch that was cut short is made again
            self.pool.waiting[:0] = self.pool.in_training
        self._load_extra_state(run_folder.load_extra_state(checkpoint))

    def _save_run_state(self, checkpoint: Path, inside_a_batch: bool) -> None:
        """What rank 0 adds to the Trainer's checkpoint."""
        self._read_clock()
        self.progress.save(checkpoint)
        run_folder.save_keep_counts(checkpoint, self.keep_counts)
        run_folder.save_extra_state(checkpoint, self._extra_state())
        if self.pool:
            self.pool.save(checkpoint, inside_a_batch)

    def _extra_state(self) -> dict[str, Any]:
        """Which rewards say what is solved is learned from the batches seen so far."""
        task_rewards = {"settings": self._reward_settings(), "columns": self.task_rewards.columns}
        return super()._extra_state() | {"task_rewards": task_rewards}

    def _load_extra_state(self, state: dict[str, Any]) -> None:
        super()._load_extra_state(state)
        task_rewards = state.get("task_rewards", {})
        if task_rewards.get("settings") == self._reward_settings():
            self.task_rewards.columns = task_rewards["columns"]

    def _reward_settings(self) -> dict[str, Any]:
        return {"reward_funcs": list(self.reward_func_names), "task_reward": self.args.task_reward}

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if self.is_in_train:
            logs["train_seconds"] = self._read_clock()
        if "loss" in logs:
            logs["skipped_steps"] = self.progress.skipped_steps
        super().log(logs, start_time)

    def _read_clock(self) -> float:
        if self._clock_zero is not None:
            self.progress.train_seconds = round(time.monotonic() - self._clock_zero, 3)
        return self.progress.train_seconds

    def _save_checkpoint(self, model: torch.nn.Module, trial: Any) -> None:
        """From the first save on, a complete checkpoint exists at every moment."""
        run = Path(self._get_output_dir(trial))
        checkpoint = run / f"checkpoint-{self.state.global_step}"
        is_saved_already = any(gather_object([run_folder.is_complete(checkpoint)]))
        with disk.saving(checkpoint.name, run):
            if is_saved_already:
                self._save_over_complete_checkpoint(checkpoint, model, trial)
            else:
                self._write_checkpoint(checkpoint, model, trial)
            if self.args.should_save:
                limit, best = self.args.save_total_limit, self.state.best_model_checkpoint
                rotate_checkpoints(str(run), limit, best, use_mtime=True)
        if self.stopped:  # a launcher ends the other ranks once one has left
            self.accelerator.wait_for_everyone()
        if self.args.push_to_hub:
            self._push_from_checkpoint(str(checkpoint))

    def _write_checkpoint(self, checkpoint: Path, model: torch.nn.Module, trial: Any) -> None:
        """The folder carries a marker until every rank has written its part."""
        saves_state = not self.args.save_only_model
        inside_a_batch = self._step % (self.args.steps_per_generation * self.num_iterations) != 0
        saves_batch = saves_state and inside_a_batch and bool(self.pool or self.stopped)
        if self.args.should_save:
            checkpoint.mkdir(parents=True, exist_ok=True)
            (checkpoint / INCOMPLETE_MARKER).touch()
        self.accelerator.wait_for_everyone()
        with run_patches.without_checkpoint_rotation(self):
            super()._save_checkpoint(model, trial)
        if saves_batch:
            resume.save_micro_batches(checkpoint, self._buffered_inputs, self.args)
        if self.question_log:
            self.question_log.gather_and_save(checkpoint, self.args.should_save)
        if saves_state and self._reference_has_moved:
            reference_model.gather_and_save(self._unwrapped_reference(), checkpoint, self.args.should_save)
        self.accelerator.wait_for_everyone()
        if self.args.should_save:
            self._save_run_state(checkpoint, inside_a_batch)
            (checkpoint / INCOMPLETE_MARKER).unlink()
        if saves_state and (saves_batch or not inside_a_batch):
            self._exactly_resumable_step = self.state.global_step

    def _save_over_complete_checkpoint(self, checkpoint: Path, model: torch.nn.Module, trial: Any) -> None:
        """A step is saved twice when a stop, or the end of an epoch, falls on a save step.

        The second save is written beside the first, and then moved over it file by file. Both are of the same step,
        so the checkpoint stays complete throughout.
        """
        staging = checkpoint.with_name(STAGING_FOLDER)
        staged = staging / checkpoint.name
        if self.args.should_save:
            shutil.rmtree(staging, ignore_errors=True)
        with run_patches.saving_into(self, staging):
            self._write_checkpoint(staged, model, trial)
        if self.state.best_model_checkpoint == str(staged):
            self.state.best_model_checkpoint = str(checkpoint)
        if self.args.should_save:
            self.state.save_to_json(str(staged / TRAINER_STATE_FILE))
            for file in [path for path in staged.rglob("*") if path.is_file()]:
                destination = checkpoint / file.relative_to(staged)
                destination.parent.mkdir(parents=True, exist_ok=True)
                file.replace(destination)
            shutil.rmtree(staging, ignore_errors=True)

    def _save(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        super()._save(output_dir, *args, **kwargs)
        quantization = getattr(self.model.config, "quantization_config", None)
        if self.args.should_save and is_peft_model(self.model) and isinstance(quantization, BitsAndBytesConfig):
            quantization.to_json_file(Path(output_dir or self.args.output_dir, run_folder.QUANTIZATION_FILE))

    def create_scheduler(self, num_training_steps: int, optimizer: Any = None) -> Any:
        scheduler = super().create_scheduler(num_training_steps, optimizer)
        self._warn_of_a_small_disk(num_training_steps)
        self._optimizer_settings = resume.optimizer_settings(optimizer or self.optimizer)
        return scheduler

    def _warn_of_a_small_disk(self, steps: int) -> None:
        args = self.args
        if args.save_strategy == "no":
            saves = 0
        elif args.save_strategy != "steps":
            saves = math.ceil(args.num_train_epochs)
        elif args.save_steps >= 1:
            saves = math.ceil(steps / args.save_steps)
        else:  # a share of the run
            saves = math.ceil(1 / (args.save_steps or 1))
        if warning := disk.shortage(self.model, args, saves, Path(args.output_dir)):
            self._ranks.warn_once(warning)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        # DeepSpeed has loaded its part by now. A subclass's own `create_scheduler` may not have called ours.
        settings = self.__dict__.pop("_optimizer_settings", None) or resume.optimizer_settings(self.optimizer)
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None:
            resume.apply_optimizer_settings(self.optimizer, self.lr_scheduler, settings)
            self.state.compute_steps(self.args, self.state.max_steps)
            self._load_reference_model(Path(checkpoint))

    def _load_scaler(self, checkpoint: str | None) -> None:
        """A run that began in fp16 may resume in bf16 on a newer GPU. It then has no gradient scaler to restore."""
        if self.accelerator.scaler is not None:
            super()._load_scaler(checkpoint)

    def _unwrapped_reference(self) -> torch.nn.Module:
        return self.accelerator.unwrap_model(self.ref_model, keep_torch_compile=False)

    def _load_reference_model(self, checkpoint: Path) -> None:
        """Without `sync_ref_model` nothing is stored, since the reference is still the initial model."""
        if self.ref_model is None:
            return
        if all(gather_object([reference_model.is_in(checkpoint)])):
            reference_model.load_on_all_ranks(self._unwrapped_reference(), checkpoint)
            self._reference_has_moved = True  # even if `sync_ref_model` is now off
        elif self.args.sync_ref_model and self.state.global_step >= self.args.ref_model_sync_steps:
            self._ranks.warn(
                f"{checkpoint} holds no reference model, so the reference starts again from the initial weights."
            )

    def _load_callback_state(self) -> None:
        """The Trainer restores callbacks only if asked to, and then replaces them by ones with the old arguments."""
        super()._load_callback_state()
        if not self.args.restore_callback_states_from_checkpoint:
            resume.restore_callback_attributes(self.callback_handler.callbacks, self.state.stateful_callbacks)
        self.state.stateful_callbacks = resume.callback_states([*self.callback_handler.callbacks, self.control])
