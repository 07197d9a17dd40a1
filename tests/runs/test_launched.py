"""Entire commands on two real ranks, sharded or on two nodes."""

import json
import re

import pytest
from harness import flat, load, relative_error
from launching import launch, launch_two_nodes


@pytest.mark.slow
@pytest.mark.parametrize("config", ["zero3", "fsdp2"])
def test_recipe_samples_saves_and_resumes(small_run, tmp_path, config):
    run = tmp_path / "run"
    module = ["distributed_worker", "train"] if config == "fsdp2" else ["vlnorm_trl.train"]
    arguments = [*module, *small_run, "--model_name_or_path", "starter", "--max_completion_length", 100]
    arguments += ["--output_dir", run, "--dynamic_sampling", "true", "--lr_scheduler_type", "constant"]
    arguments += ["--beta", 0.1, "--sync_ref_model", "true", "--ref_model_sync_steps", 1]  # it is sharded too
    launch(config, *arguments)
    unbroken = flat(load(run).parameters())
    assert (unbroken != flat(load(run / "checkpoint-1").parameters())).any()
    launch(config, *arguments, "--resume_from_checkpoint", run / "checkpoint-1")
    assert relative_error(flat(load(run).parameters()), unbroken) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("config", ["zero3", "fsdp2"])
def test_check_passes_under_sharding(small_run, config):
    module = ["distributed_worker", "check"] if config == "fsdp2" else ["vlnorm_trl.check"]
    sizes = ["--max_completion_length", 100, "--responses_per_step", 16, "--generation_batch_size", 32]
    out = launch(config, *module, *small_run, "--model_name_or_path", "starter", *sizes).stdout
    assert re.search(r"gradient +ok +\d.\de-0[5-9]", out)
    assert f"2 × cpu, {'FSDP' if config == 'fsdp2' else 'ZeRO-3'}" in out


@pytest.mark.slow
@pytest.mark.parametrize("config", ["zero2", "zero3"])
def test_check_passes_under_deepspeed_though_float16_overflows(small_run, config):
    sizes = ["--max_completion_length", 40, "--max_prompt_length", 40, "--responses_per_step", 16]
    large_advantages = ["--scale_rewards", "none", "--reward_weights", 100, "--vl_max_length", 8]
    rewards = ["--reward_funcs", "engine.odd_sum"]
    options = [*sizes, *large_advantages, *rewards, "--fp16", "true", "--bf16", "false"]
    out = launch(config, "distributed_worker", "check", *small_run, *options).stdout
    assert re.search(r"gradient +ok", out) and "overflowed float16" in " ".join(out.split())


@pytest.mark.slow
@pytest.mark.parametrize("config", ["zero2", "zero3", "fsdp2"])
def test_eval_works_under_the_config_of_the_training(small_run, tmp_path, config):
    sizes = ["--model", "starter", "--max_completion_length", 100, "--max_eval_questions", 8]
    launch(config, "distributed_worker", "eval", *small_run, *sizes, "--output_dir", tmp_path)
    rows = [json.loads(line) for line in (tmp_path / "completions.jsonl").read_text().splitlines()]
    assert len(rows) == 64
    assert all(any(row["score"] for row in half) for half in (rows[:32], rows[32:])), "each rank has the weights"


@pytest.mark.slow
def test_two_nodes_train_save_and_resume_but_only_into_one_folder(small_run, tmp_path):
    arguments = ["vlnorm_trl.train", *small_run, "--model_name_or_path", "starter", "--max_completion_length", 100]
    arguments += ["--output_dir", "run", "--dynamic_sampling", "true", "--lr_scheduler_type", "constant"]
    run = tmp_path / "run"
    launch_two_nodes("two_cpu", *arguments, folders=[tmp_path] * 2)
    unbroken = flat(load(run).parameters())
    assert (unbroken != flat(load(run / "checkpoint-1").parameters())).any()
    launch_two_nodes("two_cpu", *arguments, "--resume_from_checkpoint", run / "checkpoint-1", folders=[tmp_path] * 2)
    assert relative_error(flat(load(run).parameters()), unbroken) < 1e-6
    for node in launch_two_nodes("two_cpu", *arguments, folders=[tmp_path, run], check=False):
        assert (node.returncode != 0, "does not see the same output folder" in node.stderr) == (True, True)


@pytest.mark.slow
def test_an_upload_may_outlast_the_timeout(small_run, tmp_path, hub, monkeypatch):
    hub.seconds_a_commit = 8
    monkeypatch.setenv("TIMEOUT_SECONDS", "5")
    monkeypatch.setenv("HF_TOKEN", "hf_not_a_real_token")
    pushing = ["--push_to_hub", "--hub_model_id", "user/model", "--save_steps", 2, "--output_dir", tmp_path]
    assert "failed" not in launch("two_cpu", "distributed_worker", "train", *small_run, *pushing).stderr
    assert "trainer_state.json" in hub.repos["user/model"]
