"""Launched by test_vllm.py on two processes, which each start one engine."""

import json
import os
import sys
from pathlib import Path

import pytest
import torch
from distributed_worker import allow_bf16_on_cpus, allow_fsdp_on_cpus
from engine import PUZZLES, SharedEngine, engine_weights, vllm_trainer
from harness import logged

from vlnorm_trl.cli import main

folder = Path(sys.argv[1])
if os.environ.get("ACCELERATE_USE_FSDP") == "true":
    allow_fsdp_on_cpus()
if os.environ.get("ACCELERATE_USE_DEEPSPEED") == "true":
    import deepspeed

    # It would take minutes to compile this operator, which only DeepSpeed's inference on CPUs uses.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
engine = SharedEngine(pytest.MonkeyPatch())
common = {
    "per_device_train_batch_size": 2,
    "responses_per_step": 12,
    "learning_rate": 3.0,
    "vllm_enable_sleep_mode": True,
}
common |= {"use_cpu": False, "ddp_backend": "gloo"} if os.environ.get("ACCELERATE_USE_DEEPSPEED") == "true" else {}

# A forward pass with no backward one comes before each sync of the weights.
evaluation = {"eval_on_start": True, "eval_strategy": "steps", "eval_steps": 1, "eval_loss": True}
extras = {"eval_dataset": PUZZLES.select([23, 23])}
trainer = vllm_trainer(
    folder / "model", extras, dynamic_sampling=True, per_device_eval_batch_size=4, **common, **evaluation
)
trainer.train()
trainer.save_model()
results = {"sampled": list(trainer.sampled)}
# Sleep has destroyed the engine's weights, so whatever it holds after a sync has arrived in that sync.
trainer.vllm_generation.sync_weights()
torch.save(engine_weights(trainer), folder / f"engine_weights_{trainer.accelerator.process_index}.pt")
results["engine"] = type(
    trainer.vllm_generation.llm.llm_engine.model_executor.driver_worker.model_runner.model
).__name__
trainer.vllm_generation.llm.wake_up(["kv_cache"])

# Each row is a micro-batch, and the second group has no signal: three rows, so one filler.
options = {"vllm_importance_sampling_correction": True, "max_tokens_per_pass": 1, "num_iterations": 2, "max_steps": 2}


def three_advantages(completions, **kwargs):
    return [0.0, 1.0, 3.0, None, 0.0, 0.0] if trainer.is_world_process_zero() else [0.0] * 6


trainer = vllm_trainer(
    folder / "filler", {"reward_funcs": three_advantages}, **common | {"learning_rate": 1e-3}, **options
)
trainer.train()
results |= {
    key: logged(trainer, key) for key in trainer.state.log_history[0] if key.startswith(("sampling/", "update/"))
}

saving = {
    "segment_tokens": 15,
    "max_steps": 4,
    "save_strategy": "steps",
    "save_steps": 2,
    "optim_args": "momentum=1e-9",
}
for name, checkpoint in (("segments", None), ("segments_resumed", folder / "segments/checkpoint-2")):
    options = common | saving | {"learning_rate": 0.1, "dynamic_sampling": sys.argv[2:] == ["recipe"]}
    trainer = vllm_trainer(folder / name, **options)
    trainer.train(checkpoint)
    trainer.save_model()
    results[name] = trainer.sampled
if trainer.is_world_process_zero():
    (folder / "results.json").write_text(json.dumps(results))

if sys.argv[2:] == ["recipe"]:
    allow_bf16_on_cpus()
    recipe = ["--config", "dapo_vl_norm", "--model_name_or_path", "starter", "--dataset_name", "generated:3"]
    recipe += ["--dataset_train_split", "train[:64]", "--dataset_test_split", "test[:2]", "--max_steps", "2"]
    recipe += ["--prompt_template", "{nums}={target}<think>", "--max_completion_length", "60", "--save_steps", "1"]
    recipe += ["--generation_batch_size", "16", "--responses_per_step", "16", "--learning_rate", "1e-3"]
    pushing = ["--push_to_hub", "--hub_model_id", "user/model"]
    assert main(["check", *recipe]) == main(["train", *recipe, "--output_dir", str(folder / "whole"), *pushing]) == 0
    checkpoint = str(folder / "whole/checkpoint-1")
    assert (
        main(["train", *recipe, "--output_dir", str(folder / "resumed"), "--resume_from_checkpoint", checkpoint]) == 0
    )
    assert main(["eval", "--model", str(folder / "whole"), "--output_dir", str(folder / "scores")]) == 0
assert not engine.sleeper.faults
engine.let_go()
trainer.end()
