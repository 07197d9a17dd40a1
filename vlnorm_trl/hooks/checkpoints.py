"""Checkpoints that survive a kill at any moment, and a resume that goes on where the run stopped."""

import shutil
import time
from pathlib import Path
from typing import Any

import torch
from transformers.trainer_utils import rotate_checkpoints

from .. import run_folder
from ..errors import InputError
from ..run_folder import INCOMPLETE_MARKER, Progress
from .base import TrainerHooks, overriding


class CheckpointHooks(TrainerHooks):
    _clock_zero: float | None = None

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        """As `Trainer.train`. `resume_from_checkpoint=True` takes the last whole checkpoint."""
        checkpoint = self._checkpoint_to_resume(resume_from_checkpoint)
        self.progress = Progress.load(checkpoint) if checkpoint else Progress()
        self._clock_zero = time.monotonic() - self.progress.train_seconds
        self.accelerator.wait_for_everyone()
        if checkpoint and self.args.should_save:
            # Left there, one could pass for the newest when old checkpoints are rotated out.
            for unfinished in Path(self.args.output_dir).glob(f"checkpoint-*/{INCOMPLETE_MARKER}"):
                shutil.rmtree(unfinished.parent)
        eval_on_start = self.args.eval_on_start
        self.args.eval_on_start = eval_on_start and not checkpoint  # the history has that evaluation
        try:
            return super().train(checkpoint and str(checkpoint), *args, **kwargs)
        finally:
            self.args.eval_on_start = eval_on_start

    def _checkpoint_to_resume(self, wanted: str | Path | bool | None) -> Path | None:
        run = Path(self.args.output_dir)
        last = run_folder.last_whole_checkpoint(run)
        if not wanted:
            if last and self.args.save_strategy != "no":
                raise InputError(
                    f"{run} holds checkpoints of another run, which this one would overwrite. "
                    "Pass resume_from_checkpoint=True, or choose another output_dir."
                )
            return None
        checkpoint = last if wanted is True else Path(wanted)
        if checkpoint is None or not run_folder.is_whole(checkpoint):
            raise InputError(f"There is no whole checkpoint to resume in {checkpoint or run}.")
        return checkpoint

    def _run_epoch(self, **kwargs: Any) -> None:
        if self.state.global_step >= self.state.max_steps:  # resumed from the final checkpoint
            self.control.should_training_stop = True
        else:
            super()._run_epoch(**kwargs)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if self.is_in_train:
            logs["train_seconds"] = self._read_clock()
        super().log(logs, start_time)

    def _read_clock(self) -> float:
        if self._clock_zero is not None:
            self.progress.train_seconds = round(time.monotonic() - self._clock_zero, 3)
        return self.progress.train_seconds

    def _save_checkpoint(self, model: torch.nn.Module, trial: Any) -> None:
        """A checkpoint carries a marker until every process has written its part. Only then do older ones go."""
        run = self._get_output_dir(trial)
        checkpoint = Path(run, f"checkpoint-{self.state.global_step}")
        if self.args.should_save:
            checkpoint.mkdir(parents=True, exist_ok=True)
            (checkpoint / INCOMPLETE_MARKER).touch()
        self.accelerator.wait_for_everyone()
        # The Trainer rotates at the end of its own save, and only `save_model` stores the arguments before that.
        limit, save_model = self.args.save_total_limit, self.save_model

        def save_model_then_hold_rotation(*args: Any, **kwargs: Any) -> None:
            save_model(*args, **kwargs)
            self.args.save_total_limit = None

        try:
            with overriding(self, save_model=save_model_then_hold_rotation, _push_from_checkpoint=lambda folder: None):
                super()._save_checkpoint(model, trial)
        finally:
            self.args.save_total_limit = limit
        self.accelerator.wait_for_everyone()
        if self.args.should_save:
            self._read_clock()
            self.progress.save(checkpoint)
            (checkpoint / INCOMPLETE_MARKER).unlink()
            rotate_checkpoints(run, limit, self.state.best_model_checkpoint, use_mtime=True)
        if self.args.push_to_hub:
            self._push_from_checkpoint(str(checkpoint))
