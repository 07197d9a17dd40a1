"""Writing checkpoints that survive a kill, and resuming from them."""

import math
import shutil
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import is_peft_model
from transformers import BitsAndBytesConfig
from transformers.trainer_utils import rotate_checkpoints

from ..errors import Stopped
from ..trl_internals import run_patches
from . import disk, resume, run_folder
from .base import RunBase
from .machine import check_shared
from .run_folder import INCOMPLETE_MARKER, Progress


class Checkpointing(RunBase):
    _buffered_inputs: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.keep_counts: list[list[int]] = []  # dynamic sampling's informative and drawn groups in recent batches
        self.pool: run_folder.PendingGroups | None = None
        self.stopped: Stopped | None = None  # set if a signal ended the last `train()`
        self._stored_micro_batches: list[Any] | None = None
        self._clock_zero: float | None = None
        self._saved_whole_at: int | None = None
        super().__init__(*args, **kwargs)

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        """As `Trainer.train`. `resume_from_checkpoint=True` takes the last whole checkpoint."""
        if self.args.save_strategy != "no" and not self.args.save_on_each_node:
            check_shared(Path(self.args.output_dir))
        checkpoint = resume.checkpoint_to_resume(self.args, resume_from_checkpoint)
        self.progress = Progress.load(checkpoint) if checkpoint else Progress()
        self.keep_counts = run_folder.load_keep_counts(checkpoint) if checkpoint else []
        self.pool = run_folder.PendingGroups.load(checkpoint) if checkpoint else None
        self._stored_micro_batches = resume.load_micro_batches(checkpoint, self.args) if checkpoint else None
        if self.pool and not self._stored_micro_batches:  # the batch that was cut short is made again
            self.pool.waiting[:0] = self.pool.in_training
        self._clock_zero = time.monotonic() - self.progress.train_seconds
        self._step = 0  # an earlier call leaves its own
        self._buffered_inputs = None
        self.accelerator.wait_for_everyone()
        if checkpoint and self.args.should_save:
            # Left there, one could pass for the newest when old checkpoints are rotated out.
            for unfinished in Path(self.args.output_dir).glob(f"checkpoint-*/{INCOMPLETE_MARKER}"):
                shutil.rmtree(unfinished.parent)
        self._saved_whole_at = None
        with run_patches.without_eval_on_start(self.args) if checkpoint else nullcontext():
            return super().train(checkpoint and str(checkpoint), *args, **kwargs)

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
        """A checkpoint carries a marker until every process has written its part. Only then do older ones go."""
        run, limit = Path(self._get_output_dir(trial)), self.args.save_total_limit
        checkpoint = run / f"checkpoint-{self.state.global_step}"
        inside_a_batch = self._step % (self.args.steps_per_generation * self.num_iterations) != 0
        keeps_batch = inside_a_batch and bool(self.pool or self.stopped) and not self.args.save_only_model
        with disk.saving(checkpoint.name, run):
            if self.args.should_save:
                checkpoint.mkdir(parents=True, exist_ok=True)
                (checkpoint / INCOMPLETE_MARKER).touch()
            self.accelerator.wait_for_everyone()
            with run_patches.without_checkpoint_rotation(self):
                super()._save_checkpoint(model, trial)
            if keeps_batch:
                resume.save_micro_batches(checkpoint, self._buffered_inputs, self.args)
            self.accelerator.wait_for_everyone()
            if self.args.should_save:
                self._read_clock()
                self.progress.save(checkpoint)
                run_folder.save_keep_counts(checkpoint, self.keep_counts)
                if self.pool:
                    self.pool.save(checkpoint, inside_a_batch)
                (checkpoint / INCOMPLETE_MARKER).unlink()
                rotate_checkpoints(str(run), limit, self.state.best_model_checkpoint, use_mtime=True)
        if self.stopped:  # a launcher ends the others once one has left
            self.accelerator.wait_for_everyone()
        if not self.args.save_only_model and (keeps_batch or not inside_a_batch):
            self._saved_whole_at = self.state.global_step
        if self.args.push_to_hub:
            self._push_from_checkpoint(str(checkpoint))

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
        if args.save_strategy == "steps":
            saves = math.ceil(steps / args.save_steps if args.save_steps >= 1 else 1 / (args.save_steps or 1))
        else:
            saves = 0 if args.save_strategy == "no" else math.ceil(args.num_train_epochs)
        if warning := disk.shortage(self.model, args, saves, Path(args.output_dir)):
            self._ranks.warn_once(warning)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        # DeepSpeed has loaded its part by now. A subclass's own `create_scheduler` may not have called ours.
        settings = self.__dict__.pop("_optimizer_settings", None) or resume.optimizer_settings(self.optimizer)
        super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None:
            resume.apply_optimizer_settings(self.optimizer, self.lr_scheduler, settings)
            self.state.compute_steps(self.args, self.state.max_steps)

    def _load_scaler(self, checkpoint: str | None) -> None:
        """A run that began in fp16 may resume in bf16 on a newer GPU. It then has no gradient scaler to restore."""
        if self.accelerator.scaler is not None:
            super()._load_scaler(checkpoint)
