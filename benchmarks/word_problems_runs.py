"""Train and score the runs of docs/word-problems.md.

    python benchmarks/word_problems_runs.py train study
    python benchmarks/word_problems_runs.py score study

Each command leaves out what is done already. `word_problems_results.py` then turns the folder into tables and a figure.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

from stock_trainer import SECONDS_FILE, StepClock, trainer_for

RECIPE = "mawps_360m"
BASE_MODEL = "HuggingFaceTB/SmolLM2-360M-Instruct"
RECIPES_SEED = 42
# For each run, whether our trainer makes it, and its seed.
RUNS = {"trl-42": (False, 42), "ours-42": (True, 42), "ours-43": (True, 43)}
STEPS = (8, 16, 24)


def vlnorm(*arguments: str) -> None:
    finding_the_clock = os.environ | {"PYTHONPATH": str(Path(__file__).parent.absolute())}
    subprocess.run([sys.executable, "-m", "vlnorm_trl", *arguments], check=True, env=finding_the_clock)


def train(folder: Path, run: str) -> None:
    """A run that was stopped starts again, so that all its steps are timed."""
    if (folder / run / SECONDS_FILE).exists():
        return
    shutil.rmtree(folder / run, ignore_errors=True)
    ours, seed = RUNS[run]
    overrides = ["--seed", str(seed), "--output_dir", str(folder / run)]
    if ours:
        if seed != RECIPES_SEED:  # the first seed is the recipe as it is shipped, with its own evaluations
            overrides += ["--eval_strategy", "no"]
        vlnorm("train", "--config", RECIPE, *overrides, "--callbacks", "stock_trainer.StepClock")
    else:
        trainer = trainer_for(RECIPE, overrides, ours=False)
        trainer.add_callback(StepClock())
        trainer.train()


def scores_folder(folder: Path, run: str, step: int, test_set: str) -> Path:
    """All runs start from one model, which is scored once."""
    return folder / "scores" / (f"{run}-{step}-{test_set}" if step else f"start-{test_set}")


def score(folder: Path, run: str) -> None:
    """With `vlnorm eval` for both trainers' models. Both sets are scored before and after."""
    wanted = [(step, test_set) for step in (0, STEPS[-1]) for test_set in ("mawps", "svamp")]
    if not RUNS[run][0]:  # our run with the same seed has scored this checkpoint while it trained
        wanted.append((STEPS[0], "mawps"))
    for step, test_set in wanted:
        model = folder / run / f"checkpoint-{step}"
        output = scores_folder(folder, run, step, test_set)
        if (output / "scores.json").exists() or (step and not model.exists()):
            continue
        name, data = str(model) if step else BASE_MODEL, f"public:{test_set}"
        vlnorm("eval", "--config", RECIPE, "--model", name, "--eval_datasets", data, "--output_dir", str(output))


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
