"""Does sampling in segments change what is learned? The starter on TinyZero's puzzles, through vLLM.

    python benchmarks/segments_study.py run FOLDER_WITH_TINYZERO_PARQUET OUTPUT_DIR  # again to go on after a stop
    python benchmarks/segments_study.py show

Fixed before the first run: the settings, the five seeds, and the measure, which is the final Avg@8 with segments
less that without, paired by seed, with a 95% t-interval. Both runs of a seed draw the same prompts.
"""

import csv
import json
import subprocess
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from scipy.stats import ttest_rel

from vlnorm_trl.cli import main as vlnorm
from vlnorm_trl.runs.console import print_table

SETTINGS = """
    --config quickstart --use_vllm true --vllm_mode colocate --vllm_importance_sampling_correction false
    --generation_batch_size 128 --responses_per_step 32 --per_device_train_batch_size 16 --max_steps 80
    --learning_rate 1e-4 --lr_scheduler_type constant --eval_on_start false --eval_steps 80 --max_eval_questions 128
    --logging_steps 4 --save_strategy no
"""
SEEDS, ARMS, BATCHES, CAP = range(5), ("none", "40"), 20, 160
SCORES = Path(__file__).with_name("segments_scores.csv")
COLUMNS = ("seed", "segment_tokens", "avg@8", "engine_steps", "mean_age", "stale_share")


def one(data: str, folder: str, seed: str, segment_tokens: str) -> None:
    """The engine's steps are counted up to the closing evaluation."""
    from vllm.v1.engine.llm_engine import LLMEngine

    from vlnorm_trl import VLNormGRPOTrainer

    steps, in_training = [0], []
    step, evaluate = LLMEngine.step, VLNormGRPOTrainer.evaluate

    def counted(engine: Any) -> Any:
        steps[0] += 1
        return step(engine)

    def noted(*args: Any, **kwargs: Any) -> Any:
        in_training.append(steps[0])
        return evaluate(*args, **kwargs)

    LLMEngine.step, VLNormGRPOTrainer.evaluate = counted, noted  # type: ignore[method-assign]
    files = ["--dataset_name", f"{data}/tinyzero_train.parquet", "--eval_datasets", f"{data}/tinyzero_test.parquet"]
    own = [
        "--seed",
        seed,
        "--segment_tokens",
        segment_tokens,
        "--output_dir",
        folder,
        "--resume_from_checkpoint",
        "true",
    ]
    if vlnorm(["train", *SETTINGS.split(), *files, *own]):
        sys.exit(1)
    log = json.loads(Path(folder, "trainer_state.json").read_text())["log_history"]
    score = [entry["eval_avg@8"] for entry in log if "eval_avg@8" in entry][-1]
    ages = [
        fmean([entry[key] for entry in log if key in entry] or [0]) for key in (f"segments/{c}" for c in COLUMNS[4:])
    ]
    Path(folder, "row.csv").write_text(
        f"{seed},{segment_tokens},{score:.4f},{in_training[0]},{ages[0]:.2f},{ages[1]:.2f}\n"
    )


def run(data: str, output: str) -> None:
    rows = []
    for seed in SEEDS:
        for arm in ARMS:
            folder = Path(output, f"seed{seed}-{arm}")
            if not (folder / "row.csv").exists():
                subprocess.check_call([sys.executable, __file__, "one", data, str(folder), str(seed), arm])
            rows.append((folder / "row.csv").read_text())
    SCORES.write_text(",".join(COLUMNS) + "\n" + "".join(rows))
    show()


def show() -> None:
    rows = list(csv.DictReader(SCORES.read_text().splitlines()))
    arms = {
        arm: {key: [float(r[key]) for r in rows if r["segment_tokens"] == arm] for key in COLUMNS[2:]} for arm in ARMS
    }
    print_table(("segment_tokens", *COLUMNS[2:]), [(arm, *map(fmean, own.values())) for arm, own in arms.items()])
    without, segmented = (arms[arm]["avg@8"] for arm in ARMS)
    low, high = ttest_rel(segmented, without).confidence_interval()
    print(f"With segments less without: {fmean(segmented) - fmean(without):+.3f} ({low:+.3f} to {high:+.3f})")
    print(
        "Engine steps a batch over the cap:",
        *(f"{fmean(own['engine_steps']) / BATCHES / CAP:.2f}" for own in arms.values()),
    )


if __name__ == "__main__":
    commands: dict[str, Any] = {"one": one, "run": run, "show": show}
    commands[sys.argv[1]](*sys.argv[2:])
