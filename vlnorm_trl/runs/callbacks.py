"""What a recipe run shows and writes while it trains."""

import json
from pathlib import Path
from typing import Any

from transformers import ProgressCallback, TrainerCallback

from .disk import saving
from .history import headline_keys
from .run_folder import METRICS_FILE, write_atomically

_SHOWN = {"reward": "reward", "completions/mean_length": "length", "entropy": "entropy", "grad_norm": "gradient norm"}


class ShortProgress(ProgressCallback):
    """The Trainer's progress bars, with one short line for each log in place of all metrics."""

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        shown = {key: key for key in headline_keys(logs)} | {k: v for k, v in _SHOWN.items() if logs.get(k) is not None}
        if shown and state.is_world_process_zero and self.training_bar is not None:
            metrics = ", ".join(f"{label} {logs[key]:.3g}" for key, label in shown.items())
            self.training_bar.write(f"step {state.global_step}: {metrics}")


class MetricsFile(TrainerCallback):
    """Keeps the log history on disk as it grows, so that an unfinished run can be read."""

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # On resuming, this drops what was logged after the checkpoint.
        if state.is_world_process_zero:
            write_atomically(Path(args.output_dir, METRICS_FILE), "".join(map(_line, state.log_history)))

    def on_log(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.is_world_process_zero:
            run = Path(args.output_dir)
            with saving(METRICS_FILE, run), (run / METRICS_FILE).open("a", encoding="utf-8") as file:
                file.write(_line(state.log_history[-1]))


def _line(entry: dict[str, Any]) -> str:
    return json.dumps(entry) + "\n"
