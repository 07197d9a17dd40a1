"""Sequential steps of a real vLLM engine over `max_completion_length`, which hold on any device.

    python benchmarks/engine_steps.py FOLDER_WITH_TINYZERO_PARQUET [BATCHES]

The starter trains on TinyZero's puzzles, with 8 prompts × 8 responses a batch and a length limit of 160. A figure is
the mean over a whole run, so filling and emptying the pool count. Each case starts an engine in a process of its own.
"""

import json
import subprocess
import sys
import tempfile
from typing import Any

import transformers
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer

from vlnorm_rewards import countdown_reward
from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.runs.console import print_table
from vlnorm_trl.shipped import model_path
from vlnorm_trl.trl_internals.patching import patch_method
from vlnorm_trl.trl_internals.versions import with_installed_names
from vlnorm_trl.trl_internals.vllm_patches import unpacked_vllm_weights

LIMIT, PROMPTS, GROUP, SETS = 160, 8, 8, 4
CASES: dict[str, dict[str, Any]] = {
    "GRPOTrainer": {},
    "ours": {},
    "ours, dynamic sampling": {"dynamic_sampling": True},
    "ours, partial rollouts": {"segment_tokens": 40},
    "ours, both": {"dynamic_sampling": True, "segment_tokens": 40},
}


def count_steps(trainer: GRPOTrainer) -> list[int]:
    """Its one entry counts the engine's steps from now on."""
    steps = [0]

    def counted(step: Any) -> Any:
        steps[0] += 1
        return step()

    patch_method(trainer.vllm_generation.llm.llm_engine, "step", counted)
    return steps


def puzzles(file: str, count: int) -> Dataset:
    rows = [row["reward_model"]["ground_truth"] for row in Dataset.from_parquet(file).select(range(count))]
    return Dataset.from_list(
        [{"prompt": f"{r['numbers']}={r['target']}<think>", "nums": r["numbers"], "target": r["target"]} for r in rows]
    )


def measure(data: str, batches: int, case: str) -> list[float]:
    test = puzzles(f"{data}/tinyzero_test.parquet", SETS * PROMPTS)
    sets = {f"set{number}": test.shard(SETS, number) for number in range(SETS)}
    config, trainer_class = (
        (GRPOConfig, GRPOTrainer) if case == "GRPOTrainer" else (VLNormGRPOConfig, VLNormGRPOTrainer)
    )
    with tempfile.TemporaryDirectory() as folder, unpacked_vllm_weights():  # GRPOTrainer needs that too
        args = config(
            folder, num_generations=GROUP, per_device_train_batch_size=16, generation_batch_size=PROMPTS * GROUP,
            gradient_accumulation_steps=4, per_device_eval_batch_size=64,
            max_completion_length=LIMIT, max_steps=batches,
            learning_rate=1e-4, use_vllm=True, vllm_mode="colocate", vllm_max_model_length=256, bf16=False,
            save_strategy="no", disable_tqdm=True, **with_installed_names({"activation_checkpointing": False}),
            **CASES[case],
        )  # fmt: skip
        train = puzzles(f"{data}/tinyzero_train.parquet", 2048)
        trainer = trainer_class(model_path("starter"), countdown_reward, args, train, sets)
        trainer.remove_callback(transformers.PrinterCallback)
        steps = count_steps(trainer)
        trainer.evaluate()
        evaluating = steps[0]
        trainer.train()
    return [(steps[0] - evaluating) / batches / LIMIT, evaluating / LIMIT]


def main(data: str, batches: str = "20", case: str | None = None) -> None:
    if case:
        print("RESULT", json.dumps(measure(data, int(batches), case)), flush=True)
        return
    rows = []
    for name in CASES:
        out = subprocess.check_output([sys.executable, __file__, data, batches, name], text=True)
        rows.append((name, *json.loads(out.partition("RESULT ")[2].splitlines()[0])))
    print_table(("engine steps / length limit", "a batch", f"evaluating {SETS} sets of {PROMPTS}"), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
