"""Two real processes under each shipped accelerate config."""

import importlib.util
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import formula
import pytest
import torch
from distributed_worker import SCENARIOS
from harness import flat, load, relative_error
from test_evaluation import EXPECTED

from vlnorm_trl.launch import python_module_command

BACKENDS = {"two_cpu": "MULTI_CPU", "zero2": "DEEPSPEED", "zero3": "DEEPSPEED", "fsdp2": "FSDP"}


def launch(config, *arguments):
    if config.startswith("zero") and not importlib.util.find_spec("deepspeed"):
        pytest.skip("DeepSpeed is not installed")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [*python_module_command(config, 2)[:-1], "--main_process_port", str(port), "-m"]
    paths = {"PYTHONPATH": str(Path(__file__).parent), "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    result = subprocess.run(
        [*launcher, *map(str, arguments)], env=os.environ | paths, capture_output=True, text=True, timeout=600
    )
    if result.returncode:
        pytest.fail(result.stderr.partition("accelerate/commands/launch.py")[0][-4000:], pytrace=False)
    return result


def entropy_by_pass(model, script):
    """The mean over two passes: of the two longer rows with an advantage, and of the third alone."""
    rows = sorted((row for row in formula.batch_of([0], **script) if not row["masked"]), key=lambda r: -len(r["ids"]))
    entropies = []
    for row in rows:
        logits = model(torch.tensor([row["prompt"] + row["ids"]])).logits[0, len(row["prompt"]) - 1 : -1]
        entropies.append(torch.distributions.Categorical(logits=logits).entropy())
    return (torch.cat(entropies[:2]).mean() + entropies[2].mean()).item() / 2


@pytest.mark.parametrize("config", BACKENDS)
def test_two_processes_make_the_update_of_the_formula(tiny, tmp_path, config):
    launch(config, "distributed_worker", tiny, tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    assert (results["processes"], results["backend"]) == (2, BACKENDS[config])

    def error(name, expected):
        return relative_error(flat(load(tiny).parameters()) - flat(load(tmp_path / name).parameters()), expected)

    errors = {
        name: error(
            name,
            formula.update(load(tiny), formula.batch_of(prompts, **script), options.get("max_steps", 1), **options),
        )
        for name, (script, prompts, options) in SCENARIOS.items()
    }
    errors["nonfinite"] = error("nonfinite", formula.update(load(tiny), formula.batch_of(range(3))))
    first = formula.update(load(tiny), formula.batch_of(range(3)))
    second = formula.gradient(load(tmp_path / "resumed/checkpoint-1"), formula.batch_of(range(3)))
    errors["resumed at another rate"] = error("resumed", first + 0.25 * second)
    errors["one process has its own loss"] = error("own_loss", first)
    print(config, errors)
    assert all(value < 1e-4 for value in errors.values()), errors
    assert results["skipped_steps"] == [1, 1]
    assert results["passes_with_own_loss"] == []
    # Three rows cannot be shared out evenly, so a process has a filler pass.
    assert results["entropy_with_filler"] == pytest.approx(
        entropy_by_pass(load(tiny), SCENARIOS["idle_rank"][0]), rel=1e-4
    )
    assert {key: results["eval"][key] for key in EXPECTED} == pytest.approx(EXPECTED)


@pytest.mark.parametrize("config", ["two_cpu", "zero3", "fsdp2"])
def test_recipe_samples_saves_and_resumes(small_run, tmp_path, config):
    run = tmp_path / "run"
    module = ["distributed_worker", "train"] if config == "fsdp2" else ["vlnorm_trl.train"]
    arguments = [*module, *small_run, "--model_name_or_path", "starter", "--max_completion_length", 100]
    arguments += ["--output_dir", run, "--dynamic_sampling", "true", "--lr_scheduler_type", "constant"]
    launch(config, *arguments)
    whole = flat(load(run).parameters())
    assert (whole != flat(load(run / "checkpoint-1").parameters())).any()
    launch(config, *arguments, "--resume_from_checkpoint", run / "checkpoint-1")
    assert relative_error(flat(load(run).parameters()), whole) < 1e-6


@pytest.mark.parametrize("config", ["zero3", "fsdp2"])
def test_check_passes_under_sharding(small_run, config):
    module = ["distributed_worker", "check"] if config == "fsdp2" else ["vlnorm_trl.check"]
    sizes = ["--max_completion_length", 100, "--responses_per_step", 16, "--generation_batch_size", 32]
    out = launch(config, *module, *small_run, "--model_name_or_path", "starter", *sizes).stdout
    assert re.search(r"gradient +ok +\d.\de-0[5-9]", out)
    assert f"2 × cpu, {'FSDP' if config == 'fsdp2' else 'ZeRO-3'}" in out
