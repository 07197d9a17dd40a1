"""What stands around the steps of a run: the order of prompts, checkpoints, the gradient guard and the Hub.

Nothing here touches a batch or the loss. That is all in trainer.py.
"""

import copy
import math
import shutil
import signal
import time
from contextlib import nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar

import torch
from accelerate.utils import is_peft_model
from datasets import Dataset
from transformers import BitsAndBytesConfig
from transformers.trainer_utils import TrainOutput, rotate_checkpoints
from trl import GRPOTrainer

from ..config import VLNormGRPOConfig
from ..errors import InputError, RunError, Stopped, first_line
from ..ranks import Ranks
from ..trl_internals import swaps
from . import disk, hub, resume, run_folder
from .hub import BIBTEX, PAPER_ID, PAPER_TITLE
from .machine import check_shared
from .run_folder import INCOMPLETE_MARKER, Progress
from .stopping import StopRequest

# With fp16, overflows are how the loss scale finds its level, by halving.
LOSS_SCALE_ALLOWANCE = 32


class RunLifecycle(GRPOTrainer):
    args: VLNormGRPOConfig
    _buffered_inputs: Any
    _name = "VL Norm GRPO"
    _tag_names: ClassVar = ["trl", "grpo", "vlnorm-trl"]
    _paper: ClassVar = {"title": PAPER_TITLE, "id": PAPER_ID, "citation": BIBTEX}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.progress = Progress()
        self.keep_counts: list[list[int]] = []  # dynamic sampling's informative and drawn groups in recent batches
        self.pool: run_folder.Pool | None = None
        self._stored_micro_batches: list[Any] | None = None
        self._clock_zero: float | None = None
        self._nonfinite_streak = self.current_epoch = 0
        self._prompt_sampler: Any = None
        self.stop_request = StopRequest()
        self.stopped: Stopped | None = None  # set if a signal ended the last `train()`
        self._saved_whole_at: int | None = None
        with swaps.without_jit_checkpoints(self.args):
            super().__init__(*args, **kwargs)
        self._ranks = Ranks(self.accelerator)

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        """As `Trainer.train`. `resume_from_checkpoint=True` takes the last whole checkpoint."""
        if self.args.save_strategy != "no" and not self.args.save_on_each_node:
            check_shared(Path(self.args.output_dir))
        checkpoint = resume.checkpoint_to_resume(self.args, resume_from_checkpoint)
        self.progress = Progress.load(checkpoint) if checkpoint else Progress()
        self.keep_counts = run_folder.load_keep_counts(checkpoint) if checkpoint else []
        self.pool = run_folder.Pool.load(checkpoint) if checkpoint else None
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
        eval_on_start = self.args.eval_on_start
        self.args.eval_on_start = eval_on_start and not checkpoint  # the history has that evaluation
        self.stopped = self._saved_whole_at = None
        try:
            with self.stop_request.on(*[signal.SIGTERM] if self.args.enable_jit_checkpoint else []):
                return super().train(checkpoint and str(checkpoint), *args, **kwargs)
        except Stopped as stopped:  # past the Trainer's own ending, which may delete all but the best checkpoint
            self.stopped = stopped
            self.is_in_train = False
            self.callback_handler.on_train_end(self.args, self.state, self.control)
            return TrainOutput(self.state.global_step, math.nan, {})
        finally:
            self.args.eval_on_start = eval_on_start

    def _maybe_log_save_evaluate(
        self, loss: Any, grad_norm: Any, model: Any, trial: Any, *args: Any, **kwargs: Any
    ) -> None:
        """After each step. If a stop was asked for, all processes save that step, whatever the settings, and leave."""
        super()._maybe_log_save_evaluate(loss, grad_norm, model, trial, *args, **kwargs)
        number = self.stop_request.agreed()
        if not number or self.control.should_training_stop:
            return
        step = self.state.global_step
        checkpoint = Path(self._get_output_dir(trial), f"checkpoint-{step}")
        stopped = Stopped(
            f"Stopped by {signal.Signals(number).name} after step {step} of {self.state.max_steps}, which is saved in "
            f"{checkpoint}. To resume, run the same command with `--resume_from_checkpoint true`.",
            number,
        )
        self.stopped = stopped
        if self._saved_whole_at == step:
            self.accelerator.wait_for_everyone()
        else:
            with swaps.saving_all_and_pushing_nothing(self.args):
                self._save_checkpoint(model, trial)
            self.callback_handler.on_save(self.args, self.state, self.control)
        raise stopped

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

    # The prompts

    def _get_dataloader(self, dataset: Any, *args: Any, **kwargs: Any) -> Any:
        """TRL loads the whole generation batch for every micro-batch and uses one copy, at a cost that grows with the
        square of the batch. Read it once, and hand out copies."""
        plain_rows = isinstance(dataset, Dataset) and dataset.format["type"] is None
        elsewhere = self.args.dataloader_num_workers or self.args.accelerator_config.dispatch_batches
        if not (self.args.read_prompts_once and plain_rows) or elsewhere or self.args.remove_unused_columns:
            return super()._get_dataloader(dataset, *args, **kwargs)
        read = lru_cache(maxsize=1)(lambda epoch, indices: dataset.__getitems__(list(indices)))
        loader = super()._get_dataloader(copy.copy(dataset), *args, **kwargs)
        loader.dataset.__getitems__ = lambda indices: [dict(row) for row in read(self.current_epoch, tuple(indices))]
        loader.device = None  # or it would search every row for tensors
        return loader

    def _get_train_sampler(self, dataset: Any = None) -> torch.utils.data.Sampler[int]:
        self._prompt_sampler = super()._get_train_sampler(dataset)
        return self._prompt_sampler

    def _run_epoch(self, *args: Any, epoch: int, **kwargs: Any) -> None:
        self.current_epoch, sampler = epoch, self._prompt_sampler
        if self.state.global_step >= self.state.max_steps:  # resumed from the final checkpoint
            self.control.should_training_stop = True
            return
        # TRL's order, made a function of the epoch: its sampler would repeat the first epoch's on resuming.
        if getattr(sampler, "generator", None) is not None and getattr(sampler, "seed", None) is not None:
            sampler.generator.manual_seed(sampler.seed)
            for _ in range(epoch):
                next(iter(sampler), None)
        super()._run_epoch(*args, epoch=epoch, **kwargs)

    # Non-finite gradients

    def _get_grad_norm(self, model: torch.nn.Module, grad_norm: Any = None) -> Any:
        """Called just before each optimizer step, with a norm that all processes share."""
        grad_norm = super()._get_grad_norm(model, grad_norm)
        if grad_norm is None or math.isfinite(grad_norm):
            self._nonfinite_streak = 0
            return grad_norm
        # Optimizers pass over parameters without a gradient. DeepSpeed and the fp16 scaler skip by themselves.
        if not self.is_deepspeed_enabled and self.accelerator.scaler is None:
            model.zero_grad(set_to_none=True)
        self.progress.skipped_steps += 1
        self._nonfinite_streak += 1
        step = self.state.global_step + 1
        allowed = self.args.max_nonfinite_steps + (LOSS_SCALE_ALLOWANCE if self.args.fp16 else 0)
        if self._nonfinite_streak >= allowed:
            raise RunError(
                f"The gradient was not finite in {self._nonfinite_streak} steps in a row, up to step {step}. None of "
                "them changed the weights. Lower the learning rate or raise the precision, then resume a checkpoint."
            )
        self._ranks.warn(f"Step {step} was skipped: its gradient is not finite.")
        return grad_norm

    # Checkpoints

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
            try:
                with swaps.after_saving(self, lambda: setattr(self.args, "save_total_limit", None)):
                    super()._save_checkpoint(model, trial)
            finally:
                self.args.save_total_limit = limit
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

    def _push_from_checkpoint(self, checkpoint_folder: str) -> None:
        if not Path(checkpoint_folder, INCOMPLETE_MARKER).exists():
            super()._push_from_checkpoint(checkpoint_folder)

    def _finish_current_push(self) -> None:
        """All processes come here at the end of training, and only the first from `push_to_hub`."""
        with self._ranks.all_ranks_wait_for_main("checkpoint upload") if self.is_in_train else nullcontext():
            super()._finish_current_push()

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

    # The Hub

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        if not self.is_world_process_zero():
            return
        super().create_model_card(*args, **kwargs)
        settings = {"aggregation": self.args.aggregation, "scope": self.args.aggregation_scope}
        if self.args.aggregation == "vl_norm":
            settings |= {"α": str(self.args.vl_alpha), "length floor": str(self.args.vl_min_length)}
        settings |= {"objective": self.args.loss_type, "dynamic sampling": str(self.args.dynamic_sampling)}
        if self.args.load_best_model_at_end and self.state.best_model_checkpoint:
            settings["these weights"] = f"of step {self.state.best_global_step}, the best"
        run = Path(self.args.output_dir)
        with (run / "README.md").open("a", encoding="utf-8") as card:
            card.write("\n\n" + hub.card_section(settings, self.state.log_history, run))

    def init_hf_repo(self, *args: Any, **kwargs: Any) -> None:
        try:
            super().init_hf_repo(*args, **kwargs)
        except Exception as error:  # the Hub client and its HTTP library have no common base for their errors
            raise InputError(
                f"The Hub repository cannot be created: {first_line(error)}\n"
                "Check `hub_model_id`, the network, and that the token may write."
            ) from error

    def push_to_hub(self, *args: Any, **kwargs: Any) -> Any:
        """As `Trainer.push_to_hub`, but the model is saved before anything is asked of the Hub."""
        self.save_model(_internal_call=True)
        self.create_model_card(model_name=Path(self.args.hub_model_id or self.args.output_dir).name)
        try:
            with swaps.already_saved(self), self._ranks.all_ranks_wait_for_main("upload"):
                return super().push_to_hub(*args, **kwargs)
        except Exception as error:
            repo = self.hub_model_id or self.args.hub_model_id or Path(self.args.output_dir).absolute().name
            private = kwargs.get("private", self.args.hub_private_repo)
            retry = hub.retry_command(
                repo, self.args.output_dir, private, kwargs.get("revision", self.args.hub_revision)
            )
            raise RunError(
                f"The upload failed: {first_line(error)}\nThe model is whole in {self.args.output_dir}. "
                f"To retry:\n  {retry}"
            ) from error
