"""Train and score the runs of docs/intents.md: three seeds under our trainer, and one under `GRPOTrainer`.

    python benchmarks/intents_runs.py train study
    python benchmarks/intents_runs.py score study

Every run takes one core, and is timed in CPU seconds. Each command leaves out what is done already, and a run that was
stopped goes on from its last checkpoint. `intents_results.py` then turns the folder into a table and a figure.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import torch
import transformers
from stock_trainer import trainer_for

from vlnorm_trl import cli

RECIPE = "intents"
TARGET = 0.85
# For each run, whether our trainer makes it, and its seed.
RUNS = {"trl-42": (False, 42), "ours-42": (True, 42), "ours-43": (True, 43), "ours-44": (True, 44)}
STEPS_BETWEEN_CHECKPOINTS = 4
SECONDS_FILE = "cpu_seconds.json"


class CpuClock(transformers.TrainerCallback):
    """Writes down the CPU seconds of each optimizer step, with its sampling and scoring. Saving is left out."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._seconds: dict[str, float] = json.loads(file.read_text()) if file.exists() else {}
        self._started = 0.0

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self._started = time.process_time()

    def on_step_end(self, args: Any, state: Any, *others: Any, **kwargs: Any) -> None:
        self._seconds[str(state.global_step)] = time.process_time() - self._started
        self._file.write_text(json.dumps(self._seconds))


def checkpoints(run: Path) -> dict[int, Path]:
    saved = (state.parent for state in run.glob("checkpoint-*/trainer_state.json"))
    return dict(sorted((int(folder.name.removeprefix("checkpoint-")), folder) for folder in saved))


def train(folder: Path, run: str) -> None:
    """`GRPOTrainer` needs hours for all steps, so stop it once `score` shows that it has reached the target."""
    ours, seed = RUNS[run]
    overrides = ["--seed", str(seed), "--output_dir", str(folder / run), "--save_steps", str(STEPS_BETWEEN_CHECKPOINTS)]
    torch.set_num_threads(1)
    trainer = trainer_for(RECIPE, overrides, ours)
    saved = checkpoints(folder / run)
    if trainer.args.max_steps not in saved:
        trainer.add_callback(CpuClock(folder / run / SECONDS_FILE))
        trainer.train(resume_from_checkpoint=str(saved[max(saved)]) if saved else None)


def scores_folder(folder: Path, run: str, step: int) -> Path:
    """All runs start from one model, which is scored once."""
    return folder / "scores" / (f"{run}-{step}" if step else "start")


def score(folder: Path, run: str) -> None:
    """With `vlnorm eval` for both trainers: each checkpoint until one reaches the target, and then the last one."""
    saved = checkpoints(folder / run)
    has_reached_target = False
    for step, model in {0: None, **saved}.items():
        if has_reached_target and step != max(saved):
            continue
        output = scores_folder(folder, run, step)
        if not (output / "scores.json").exists():
            cli.main(["eval", "--config", RECIPE, "--output_dir", str(output), *(["--model", str(model)] * bool(step))])
        has_reached_target |= json.loads((output / "scores.json").read_text())["eval_avg@4"] >= TARGET


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=("train", "score"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    options = parser.parse_args()
    for run in options.runs:
        (train if options.stage == "train" else score)(options.folder, run)


if __name__ == "__main__":
    main()
