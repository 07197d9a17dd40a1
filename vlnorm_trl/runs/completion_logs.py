"""Keeping the completions that `log_completions` writes for training apart from those for evaluation."""

import copy
from typing import Any

from ..trl_internals import run_patches
from .base import RunBase


class CompletionLogs(RunBase):
    """TRL has one table for both. An evaluation would push the step's responses out of it, and overwrite their file."""

    @property
    def _logs(self) -> dict[str, Any]:
        return self._training_logs if self.model.training or not self.args.log_completions else self._evaluation_logs

    @_logs.setter
    def _logs(self, logs: dict[str, Any]) -> None:
        self._training_logs, self._evaluation_logs = logs, copy.deepcopy(logs)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if self.model.training:
            return super().log(logs, start_time)
        if not self._evaluation_logs["prompt"]:  # such as the summary that follows the last evaluation
            with run_patches.without_logging_completions(self):
                return super().log(logs, start_time)
        with run_patches.completions_file_prefixed("eval_"):
            super().log(logs, start_time)
        for column in self._evaluation_logs.values():
            column.clear()
