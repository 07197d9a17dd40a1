"""Ending `train()` on a signal: the step is finished and saved first."""

import math
import signal
from pathlib import Path
from typing import Any

from transformers.trainer_utils import TrainOutput

from ..errors import Stopped
from ..trl_internals import run_patches
from .checkpointing import Checkpointing
from .stopping import StopRequest


class GracefulStop(Checkpointing):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.stop_request = StopRequest()
        with run_patches.without_jit_checkpoints(self.args):
            super().__init__(*args, **kwargs)

    def train(self, resume_from_checkpoint: str | Path | bool | None = None, *args: Any, **kwargs: Any) -> Any:
        """As `Trainer.train`. `resume_from_checkpoint=True` takes the last complete checkpoint."""
        self.stopped = None
        signals = [signal.SIGTERM] if self.args.enable_jit_checkpoint else []
        try:
            with self.stop_request.on(*signals):
                return super().train(resume_from_checkpoint, *args, **kwargs)
        except Stopped as stopped:  # past the Trainer's own ending, which may delete all but the best checkpoint
            self.stopped = stopped
            self.is_in_train = False
            self.callback_handler.on_train_end(self.args, self.state, self.control)
            return TrainOutput(self.state.global_step, math.nan, {})

    def _maybe_log_save_evaluate(
        self, loss: Any, grad_norm: Any, model: Any, trial: Any, *args: Any, **kwargs: Any
    ) -> None:
        """After each step. If a stop was asked for, all ranks save that step, whatever the settings, and leave."""
        super()._maybe_log_save_evaluate(loss, grad_norm, model, trial, *args, **kwargs)
        number = self.stop_request.all_ranks_signal()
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
        if self._exactly_resumable_step == step:
            self.accelerator.wait_for_everyone()
        else:
            with run_patches.saving_all_and_pushing_nothing(self.args):
                self._save_checkpoint(model, trial)
            self.callback_handler.on_save(self.args, self.state, self.control)
        raise stopped
