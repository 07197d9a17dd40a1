"""What a recipe run shows and writes while it trains."""

import json
import sys
import textwrap
import time
from pathlib import Path
from typing import Any

from tqdm import tqdm
from transformers import TrainerCallback

from .. import stages
from .console import printable
from .disk import saving
from .history import group_keys, headline_keys, users_keys
from .run_folder import METRICS_FILE, write_atomically

_SHOWN = {"reward": "reward", "completions/mean_length": "length", "entropy": "entropy", "grad_norm": "gradient norm"}


class ShortProgress(TrainerCallback):
    """One short line for each log in place of all metrics, and in a terminal a bar over the steps."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.is_world_process_zero and stages.is_a_terminal() and not args.disable_tqdm:
            self._bar = tqdm(total=state.max_steps, initial=state.global_step, unit="step", dynamic_ncols=True)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._bar is not None:
            self._bar.update(state.global_step - self._bar.n)

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        labels = {key: key for key in (*headline_keys(logs), *users_keys(logs))} | _SHOWN
        shown = {key: label for key, label in labels.items() if isinstance(logs.get(key), int | float)}
        if shown and state.is_world_process_zero and state.max_steps:  # outside training, a command prints a table
            metrics = ", ".join(f"{label} {logs[key]:.3g}" for key, label in shown.items())
            tqdm.write(printable(f"step {state.global_step}: {metrics}"))
            if groups := [f"{name} {logs[key]:.3g}" for name, key in group_keys(logs).items()]:
                tqdm.write(printable(textwrap.shorten(f"by {args.eval_group_by}: {', '.join(groups)}", 400)))
            sys.stdout.flush()

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


class StepInStage(TrainerCallback):
    """Tells the stage around `train()` which step is being taken, and how long the rest will take."""

    def __init__(self, training: stages.Stage) -> None:
        self._stage = training
        self._first: tuple[int, float] | None = None  # step and time

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        step, now = state.global_step, time.monotonic()
        self._first = self._first or (step, now)
        self._stage.name = f"Training step {step + 1:,} of {state.max_steps:,}"
        if taken := step - self._first[0]:
            left = (now - self._first[1]) / taken * (state.max_steps - step)
            self._stage.detail = f"about {tqdm.format_interval(left)} left"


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
