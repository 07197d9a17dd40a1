"""Do partial rollouts change what is learned? The starter on TinyZero's puzzles, through vLLM.

    python benchmarks/partial_rollouts_study.py run FOLDER_WITH_TINYZERO_PARQUET OUTPUT_DIR  # again to go on
    python benchmarks/partial_rollouts_study.py show

Fixed before the first run: the settings, the five seeds, and two measures. Both are Avg@8 with partial rollouts after
96 steps, less Avg@8 without them: after 96 steps, and after 80. They are paired by seed, with a 95% t-interval. Both
runs of a seed draw the same prompts.

That is replicate 2. Replicate 1 had the same settings, but stopped after 80 steps. `show` gives both.
"""

import csv
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path
from statistics import fmean
from typing import Any

from scipy.stats import ttest_rel

from vlnorm_trl.cli import main as vlnorm
from vlnorm_trl.runs.console import print_table

SETTINGS = """
    --config quickstart --use_vllm true --vllm_mode colocate --vllm_importance_sampling_correction false
    --generation_batch_size 128 --responses_per_step 32 --per_device_train_batch_size 16 --max_steps 96
    --learning_rate 1e-4 --lr_scheduler_type constant --eval_on_start false --eval_steps 80 --max_eval_questions 128
    --logging_steps 4 --save_strategy no
"""
SEEDS, ARMS = range(5), ("none", "40")
SCORES = Path(__file__).with_name("partial_rollouts_scores.csv")
REPLICATE_1 = SCORES.with_name("partial_rollouts_replicate_1.csv")
COUNTS = ("engine_steps", "tokens_generated", "tokens_read")
AGES = ("mean_age", "stale_share")
COLUMNS = ("seed", "segment_tokens", "avg@8_at_80", "avg@8_at_96", *COUNTS, *AGES)


def count_engine_work() -> Counter[str]:
    """What the engine does for training. `tokens_read` are those sent as prompts, whether or not they are cached."""
    from vllm import LLM
    from vllm.v1.engine.llm_engine import LLMEngine

    from vlnorm_trl import VLNormGRPOTrainer

    counts: Counter[str] = Counter()
    step, generate, evaluate = LLMEngine.step, LLM.generate, VLNormGRPOTrainer.evaluate

    def counted_step(engine: Any) -> Any:
        counts["engine_steps"] += 1
        return step(engine)

    def counted_generate(*args: Any, **kwargs: Any) -> Any:
        outputs = generate(*args, **kwargs)
        counts["tokens_read"] += sum(len(output.prompt_token_ids) for output in outputs)
        counts["tokens_generated"] += sum(len(output.outputs[0].token_ids) for output in outputs)
        return outputs

    def uncounted_evaluate(*args: Any, **kwargs: Any) -> Any:
        before = counts.copy()
        metrics = evaluate(*args, **kwargs)
        counts.subtract(counts - before)
        return metrics

    LLMEngine.step, LLM.generate = counted_step, counted_generate
    VLNormGRPOTrainer.evaluate = uncounted_evaluate  # type: ignore[method-assign]
    return counts


def one(data: str, folder: str, seed: str, segment_tokens: str) -> None:
    counts = count_engine_work()
    files = ["--dataset_name", f"{data}/tinyzero_train.parquet", "--eval_datasets", f"{data}/tinyzero_test.parquet"]
    arm = ["--seed", seed, "--segment_tokens", segment_tokens]
    if vlnorm(["train", *SETTINGS.split(), *files, *arm, "--output_dir", folder, "--resume_from_checkpoint", "true"]):
        sys.exit(1)
    log = json.loads(Path(folder, "trainer_state.json").read_text())["log_history"]
    scores = [f"{entry['eval_avg@8']:.4f}" for entry in log if "eval_avg@8" in entry]
    logged_ages = [[entry[f"segments/{name}"] for entry in log if f"segments/{name}" in entry] for name in AGES]
    ages = [f"{fmean(values or [0]):.2f}" for values in logged_ages]
    row = [seed, segment_tokens, *scores, *(str(counts[name]) for name in COUNTS), *ages]
    Path(folder, "row.csv").write_text(",".join(row) + "\n")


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
    for replicate, file, steps in ((1, REPLICATE_1, [(80, 80)]), (2, SCORES, [(96, 96), (96, 80), (80, 80)])):
        print(f"Replicate {replicate}")
        show_replicate(file, steps)


def show_replicate(file: Path, steps: list[tuple[int, int]]) -> None:
    """Each pair of `steps` compares the runs with partial rollouts at the first, and those without at the second."""
    rows = list(csv.DictReader(file.read_text().splitlines()))
    keys = list(rows[0])[2:]
    arms = {
        arm: {key: [float(row[key]) for row in rows if row["segment_tokens"] == arm] for key in keys} for arm in ARMS
    }
    print_table(["segment_tokens", *keys], [(arm, *map(fmean, columns.values())) for arm, columns in arms.items()])
    without, partial = arms.values()
    for ours, theirs in steps:
        first, second = partial[f"avg@8_at_{ours}"], without[f"avg@8_at_{theirs}"]
        low, high = ttest_rel(first, second).confidence_interval()
        ahead = sum(one > other for one, other in zip(first, second, strict=True))
        print(
            f"Partial rollouts at step {ours}, less none at step {theirs}: {fmean(first) - fmean(second):+.3f} "
            f"({low:+.3f} to {high:+.3f}), ahead in {ahead} of {len(first)} seeds"
        )


if __name__ == "__main__":
    commands: dict[str, Any] = {"one": one, "run": run, "show": show}
    commands[sys.argv[1]](*sys.argv[2:])
