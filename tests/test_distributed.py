"""Two real processes under each shipped accelerate config."""

import importlib.util
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import formula
import pytest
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
    print(config, errors)
    assert all(value < 1e-4 for value in errors.values()), errors
    assert results["skipped_steps"] == [1, 1]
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
