"""Signals, launchers and a full disk."""

import errno
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import Mock

import psutil
import pytest
import torch
from harness import flat, load, make_trainer
from launching import free_port
from projects import log, project
from safetensors.torch import load_file
from transformers import TrainerCallback

from vlnorm_trl.runs import disk, run_folder
from vlnorm_trl.runs.launcher import _is_alive as is_alive

SIGNALLED = {"callbacks": [{"path": "mine.Signal", "args": {"step": 3}}], "max_steps": 6}
RESUME = ("--resume_from_checkpoint", "true")


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "vlnorm_trl", *map(str, arguments)], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("SIGTERM", {"steps_per_generation": 2, "save_strategy": "no", "save_only_model": True}),
        ("SIGINT", {"dynamic_sampling": True, "steps_per_generation": 2, "save_steps": 3}),
        (
            "SIGTERM",
            {
                "enable_jit_checkpoint": True,
                "eval_strategy": "steps",
                "eval_steps": 2,
                "save_steps": 2,
                "save_total_limit": 1,
                "metric_for_best_model": "avg@4",
            },
        ),
    ],
)
@pytest.mark.slow
def test_a_signal_saves_the_step_and_the_run_ends_as_if_unbroken(vlnorm, hub, name, options):
    recipe = project(**SIGNALLED, **options)
    assert vlnorm("train", *recipe, "--output_dir", "whole")[0] == 0
    Path("signal").write_text(name)
    pushing = ("--push_to_hub", "--hub_model_id", "user/model", "--hub_token", "none-real", "--hub_strategy", "end")
    status, out, _ = vlnorm("train", *recipe, *pushing)
    assert (status, "--resume_from_checkpoint true" in out) == (128 + getattr(signal, name), True)
    assert run_folder.last_complete_checkpoint(Path("run")).name == "checkpoint-3"
    assert (run_folder.is_finished(Path("run")), hub.repos["user/model"]) == (False, {})
    assert vlnorm("train", *recipe, *RESUME)[0] == 0
    assert torch.equal(flat(load("run").parameters()), flat(load("whole").parameters()))
    assert [entry["step"] for entry in log() if "loss" in entry] == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
def test_a_second_ctrl_c_stops_at_once(vlnorm):
    Path("signal").write_text("SIGINT SIGINT")
    assert (command("train", *project(**SIGNALLED)).returncode, run_folder.checkpoints(Path("run"))) == (130, [])


@pytest.mark.parametrize("asked", [False, True])
def test_python_gets_a_handler_only_if_it_asks_and_only_while_training(tiny, tmp_path, asked):
    before, during = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)], []

    class Look(TrainerCallback):
        def on_step_begin(self, *args, **kwargs):
            during[:] = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
            if asked:
                os.kill(os.getpid(), signal.SIGTERM)

    trainer = make_trainer(tiny, tmp_path, extras={"callbacks": [Look]}, enable_jit_checkpoint=asked, max_steps=3)
    assert (trainer.train().global_step, bool(trainer.stopped)) == ((1, True) if asked else (3, False))
    assert [one == other for one, other in zip(before, during, strict=True)] == [True, not asked]
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


@pytest.mark.slow
def test_a_subclass_two_tasks_and_lora_from_check_to_merge(vlnorm):
    rewards = [{"path": "mine.of_task", "args": {"name": name}} for name in "ab"]
    options = {"trainer_class": "mine.Roots", "use_peft": True, "dynamic_sampling": True, "steps_per_generation": 2}
    rows = [{"prompt": f"{n}+1=", "task": "ab"[n % 2]} for n in range(200)]  # so that some stay undrawn, for `eval`
    recipe = project("project", rows, reward_funcs=rewards, per_device_train_batch_size=4, **options, **SIGNALLED)
    assert re.search("gradient +ok", vlnorm("check", *recipe)[1])

    def train(*more):
        return command("train", *recipe, "--accelerate_config", "two_cpu", "--main_process_port", free_port(), *more)

    assert train("--output_dir", "whole").returncode == 0
    Path("signal").write_text("SIGTERM")
    stopped = train("--max_steps", 6)
    assert (stopped.returncode, "Traceback" in stopped.stderr, run_folder.is_finished(Path("run"))) == (
        143,
        False,
        False,
    )
    Path("signal").unlink()
    assert train(*RESUME).returncode == vlnorm("eval", "--model", "run")[0] == 0
    torch.testing.assert_close(
        *(load_file(f"{run}/adapter_model.safetensors") for run in ("run", "whole")), atol=0, rtol=0
    )
    assert vlnorm("merge", "run")[0] == vlnorm("merge", "whole")[0] == 0
    assert torch.equal(flat(load("run-merged").parameters()), flat(load("whole-merged").parameters()))


@pytest.mark.slow
def test_workers_end_when_their_launcher_is_killed(vlnorm):
    launching = ["--accelerate_config", "two_cpu", "--main_process_port", str(free_port())]
    launcher = psutil.Popen([sys.executable, "-m", "vlnorm_trl", "train", *project(max_steps=10**6), *launching])
    try:
        while launcher.poll() is None and not (Path("run/metrics.jsonl").exists() and log()):
            time.sleep(0.2)
        family = launcher.children(recursive=True)
    finally:
        launcher.kill()
    deadline = time.monotonic() + 60
    while (left := [one for one in family if is_alive(one)]) and time.monotonic() < deadline:
        time.sleep(0.2)
    for process in left:
        process.kill()
    assert len(family) >= 3, "accelerate and two workers, and any helpers of theirs"
    assert left == []


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No space left on device"), RuntimeError("unexpected pos 64 vs 0")]
)
def test_a_save_that_fails_names_the_cause_and_the_last_complete_checkpoint(vlnorm, monkeypatch, error):
    save = torch.save

    def fills(what, path):
        if "checkpoint-2" not in str(path):
            return save(what, path)
        monkeypatch.setattr(
            disk.tempfile, "TemporaryFile", Mock(side_effect=OSError(errno.ENOSPC, "No space left on device"))
        )
        raise error

    monkeypatch.setattr(torch, "save", fills)
    status, _, said = vlnorm("train", *project(save_steps=1, save_total_limit=1))
    assert (status, "No space left" in said, "last complete checkpoint is run/checkpoint-1" in said) == (1, True, True)
    assert run_folder.is_complete(Path("run/checkpoint-1"))


@pytest.mark.parametrize(("checkpoints", "warns"), [(2.5, True), (4, False)])
def test_a_disk_too_small_for_the_checkpoints_is_named_at_the_start(vlnorm, monkeypatch, caplog, checkpoints, warns):
    monkeypatch.setattr(disk, "free_bytes", lambda folder: checkpoints * 840_000 * 12)
    vlnorm("train", *project(save_steps=1, save_total_limit=2, max_steps=4))
    assert ("will not fit" in caplog.text) == warns


def test_the_summary_gives_the_best_models_score(vlnorm):
    Path("peak.py").write_text(
        "def at_one(prompts, trainer_state, **_):\n    return [trainer_state.global_step == 1] * len(prompts)\n"
    )
    best = {"load_best_model_at_end": True, "metric_for_best_model": "avg@4", "eval_steps": 1, "save_steps": 1}
    out = vlnorm("train", *project(reward_funcs=["peak.at_one"], eval_strategy="steps", **best))[1]
    assert re.search(r"best \(step 1\).*eval_avg@4 +0.000 +1.000", out, re.S)
