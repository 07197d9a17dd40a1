"""What does `dynamic_sampling_backoff` save, and does it change the score? The starter on TinyZero's puzzles.

    python benchmarks/backoff_study.py run FOLDER_WITH_TINYZERO_PARQUET OUTPUT_DIR  # again to go on after a stop
    python benchmarks/backoff_study.py show

Fixed before the first run: the settings, the three seeds, and two measures. One is the groups sampled for each one
trained, over the whole run. The other is the final Avg@8 on 128 test puzzles, paired by seed, with a 95% t-interval.
The training set is 256 puzzles, so that a run makes at least eight passes over it.
"""

import csv
import json
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from scipy.stats import ttest_rel

from vlnorm_trl.cli import main as vlnorm
from vlnorm_trl.runs.console import print_table

SETTINGS = """
    --config quickstart --dynamic_sampling true --dataset_train_split train[:256] --max_steps 64
    --learning_rate 1e-4 --lr_scheduler_type constant --eval_on_start false --eval_steps 64 --max_eval_questions 128
    --logging_steps 1 --save_strategy no --disable_tqdm true
"""
SEEDS, ARMS = range(3), ("false", "true")
SCORES = Path(__file__).with_name("backoff_scores.csv")
COLUMNS = ("seed", "backoff", "avg@8", "sampled_per_trained", "in_the_last_quarter", "passes")


def run(data: str, output: str) -> None:
    files = ["--dataset_name", f"{data}/tinyzero_train.parquet", "--eval_datasets", f"{data}/tinyzero_test.parquet"]
    rows = [COLUMNS]
    for seed in SEEDS:
        for arm in ARMS:
            folder = Path(output, f"seed{seed}-{arm}")
            state = folder / "trainer_state.json"
            options = ["--seed", str(seed), "--dynamic_sampling_backoff", arm, "--resume_from_checkpoint", "true"]
            if not state.exists() and vlnorm(["train", *SETTINGS.split(), *files, *options, f"--output_dir={folder}"]):
                sys.exit(1)
            rows.append((str(seed), arm, *summary(json.loads(state.read_text())["log_history"])))
    SCORES.write_text("".join(",".join(row) + "\n" for row in rows))
    show()


def summary(log: list[dict[str, float]]) -> tuple[str, str, str, str]:
    def series(key: str) -> list[float]:
        return [entry[key] for entry in log if key in entry]

    costs = series("dynamic_sampling/sampled_per_trained")
    late_costs = costs[-len(costs) // 4 :]
    passes = series("dynamic_sampling/data_epochs")[-1]
    return f"{series('eval_avg@8')[-1]:.4f}", f"{fmean(costs):.3f}", f"{fmean(late_costs):.3f}", f"{passes:.1f}"


def show() -> None:
    rows = list(csv.DictReader(SCORES.read_text().splitlines()))
    arms = {
        arm: {key: [float(row[key]) for row in rows if row["backoff"] == arm] for key in COLUMNS[2:]} for arm in ARMS
    }
    print_table(COLUMNS[1:], [(arm, *map(fmean, columns.values())) for arm, columns in arms.items()])
    without, with_backoff = arms.values()
    saving = 1 - fmean(with_backoff["sampled_per_trained"]) / fmean(without["sampled_per_trained"])
    low, high = ttest_rel(with_backoff["avg@8"], without["avg@8"]).confidence_interval()
    gap = fmean(with_backoff["avg@8"]) - fmean(without["avg@8"])
    print(f"Backoff saves {saving:.1%} of the samples. Avg@8 changes by {gap:+.3f} ({low:+.3f} to {high:+.3f}).")


if __name__ == "__main__":
    commands: dict[str, Any] = {"run": run, "show": show}
    commands[sys.argv[1]](*sys.argv[2:])
