"""`vlnorm compare`"""

import itertools
import json
import os
import re
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from ..analysis.methods import METHODS, PAPER_METHODS
from ..analysis.page import check_folder, publish
from ..analysis.runs import read_history, read_run
from ..analysis.runs_report import runs_report
from ..config import GROUP_MODES_NEED, OBJECTIVES
from ..credentials import WITHHELD, agrees
from ..errors import InputError, RunError, check_choice, check_range
from ..recipe.environment import redact_log
from ..recipe.launch import python_module_command
from ..recipe.settings import recipe_values, storable, without_secrets
from ..runs import run_folder
from ..runs.launcher import environment_for_workers
from ..stages import stage
from ..weights import GROUP_AGGREGATIONS

SETTINGS_FILE = "compare.json"
LOG_LINES_SHOWN = 8
_SET_FOR_EACH_RUN = ("aggregation", "scale_rewards", "vl_alpha", "seed", "output_dir")


def run(options: Namespace) -> None:
    folder = Path(options.output_dir)
    values = recipe_values(options.config, options.overrides)
    _check_options(options, values)
    check_folder(folder, "report")
    launching = {
        key: getattr(options, key, None) for key in ("accelerate_config", "num_processes", "main_process_port")
    }
    python_module_command(**launching)  # type: ignore[arg-type]  # for its checks
    if getattr(options, "num_machines", None) not in (None, 1):
        raise InputError("A comparison runs on one node.")
    train = [sys.executable, "-m", "vlnorm_trl.train", "--config", options.config, *options.overrides]
    train += [f"--{key}={value}" for key, value in launching.items() if value is not None]
    commands = {}
    for name, overrides in _plan(options, values).items():
        flags = [f"--{key}={value}" for key, value in overrides.items()]
        commands[folder / name] = [*train, *flags, f"--output_dir={folder / name}"]
    with run_folder.sole_writer(folder):
        _pin_settings(folder, without_secrets(values))
        try:
            _train_all(commands, options.jobs or _default_jobs(options))
        finally:
            for path in commands:
                redact_log(_log_file(path), values)
    publish(runs_report([read_run(path) for path in commands]), folder)


def _check_options(options: Namespace, values: dict[str, Any]) -> None:
    check_range("--seeds", options.seeds, 1)
    check_range("--jobs", options.jobs, 1)
    for method in options.methods or ():
        check_choice("--methods", method, METHODS)
    for alpha in options.alphas or ():
        check_range("--alphas", alpha, 0, 1)
    if vary := getattr(options, "vary", None):
        key = vary[0].replace("-", "_")
        if len(vary) < 2 or key in _SET_FOR_EACH_RUN:
            raise InputError(
                "`--vary` takes a key and its values, as in `--vary learning_rate 1e-4 3e-4`, and none of "
                f"{', '.join(_SET_FOR_EACH_RUN)}."
            )
        typed = [recipe_values(options.config, [*options.overrides, f"--{key}={value}"]) for value in vary[1:]]
        if any(one == other for one, other in itertools.combinations(typed, 2)):
            raise InputError(f"`--vary` gives `{key}` the same value twice.")
        if any(WITHHELD in str(storable(one).get(key, WITHHELD)) for one in typed):
            raise InputError("`--vary` puts its values into folder names. Give a secret as `${env:NAME}`.")
    if (options.jobs or 1) > 1 and options.accelerate_config:
        raise InputError("`--jobs` above 1 cannot go with `--accelerate_config`: each run takes all of its devices.")
    if values["eval_strategy"] == "no":
        raise InputError("A comparison needs evaluations, and `eval_strategy` is `no`.")


def _default_jobs(options: Namespace) -> int:
    """A model small enough for a CPU gains little from a second thread, and much from a second run."""
    return 1 if options.accelerate_config or torch.accelerator.is_available() else min(2, os.cpu_count() or 1)


def _plan(options: Namespace, values: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each run's folder name and overrides. Seed by seed, so that an interrupted comparison is still an even one."""
    variants = _methods(options, values)
    if vary := getattr(options, "vary", None):
        variants = _at_each_value(variants, key=vary[0].replace("-", "_"), values=vary[1:])
    shared = {"resume_from_checkpoint": "true", "push_to_hub": "false"}
    if values.get("loss_type") not in (None, *OBJECTIVES):  # it names an aggregation
        shared["loss_type"] = "clipped"
    seeds = range(values["seed"], values["seed"] + options.seeds)
    return {
        f"{name}-seed{seed}": {**overrides, **shared, "seed": seed}
        for seed in seeds
        for name, overrides in variants.items()
    }


def _methods(options: Namespace, values: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each method's name and overrides. VL Norm has an entry for each α."""
    methods: dict[str, dict[str, Any]] = {}
    for method in options.methods or PAPER_METHODS:
        overrides: dict[str, Any] = dict(METHODS[method])
        if overrides["aggregation"] in GROUP_AGGREGATIONS:
            # The recipe may set these for the other methods.
            overrides |= {key: value for key, value in GROUP_MODES_NEED.items() if key in values}
        if method == "vl_norm":
            for alpha in options.alphas or [values.get("vl_alpha", 1.0)]:
                methods[f"vl_norm-alpha{alpha:g}"] = {**overrides, "vl_alpha": alpha}
        else:
            methods[method] = overrides
    return methods


def _at_each_value(methods: dict[str, dict[str, Any]], key: str, values: list[str]) -> dict[str, dict[str, Any]]:
    """A method that takes only one value of `key` runs once, at that value."""
    variants = {}
    for value in values:
        label = re.sub(r"[^\w.+-]", "_", value)
        for name, overrides in methods.items():
            if overrides["aggregation"] in GROUP_AGGREGATIONS and key in GROUP_MODES_NEED:
                variants[name] = overrides
            else:
                variants[f"{name}-{key}{label}"] = {**overrides, key: value}
    return variants


def _pin_settings(folder: Path, values: dict[str, Any]) -> None:
    """Runs that are picked up must have had the same settings as those still to come."""
    file = folder / SETTINGS_FILE
    if any(run_folder.holds_results(path) for path in folder.iterdir() if path.is_dir()):
        stored = without_secrets(json.loads(file.read_text(encoding="utf-8"))) if file.exists() else {}
        keys = (stored.keys() | values.keys()) - {"output_dir"}
        changed = sorted(key for key in keys if not agrees(stored.get(key), values.get(key)))
        if changed:
            raise InputError(
                f"{folder} holds runs with another `{'`, `'.join(changed[:5])}`. Use the same settings to go on with "
                "them, or choose another `--output_dir`."
            )
    run_folder.write_atomically(file, json.dumps(values, indent=2))


def _train_all(commands: dict[Path, list[str]], jobs: int) -> None:
    waiting = [path for path in commands if not run_folder.is_finished(path)]
    environment = dict(environment_for_workers())
    if jobs > 1:
        cores_per_job = (os.cpu_count() or 1) // jobs
        environment["OMP_NUM_THREADS"] = str(max(1, cores_per_job))
    running: dict[Path, subprocess.Popen[bytes]] = {}
    try:
        with stage("Training", total=len(commands), unit="runs") as training:
            training.done = len(commands) - len(waiting)
            while waiting or running:
                while waiting and len(running) < jobs:
                    path = waiting.pop(0)
                    with _log_file(path).open("ab") as log:
                        running[path] = subprocess.Popen(commands[path], stdout=log, stderr=log, env=environment)
                training.detail = ", ".join(f"{path.name} at step {_last_step(path)}" for path in running)
                time.sleep(1)
                for path in [path for path, process in running.items() if process.poll() is not None]:
                    if running.pop(path).returncode:
                        raise RunError(_failure(path))
                    training.done += 1
            training.detail = ""
    finally:
        for process in running.values():
            process.terminate()
            process.wait()


def _log_file(run: Path) -> Path:
    return run.with_name(f"{run.name}.log")


def _last_step(run: Path) -> int:
    return max((entry["step"] for entry in read_history(run)), default=0)


def _failure(run: Path) -> str:
    lines = _log_file(run).read_text(encoding="utf-8", errors="replace").splitlines()
    # A launcher's own traceback would push our message out of the last lines.
    start = max((n for n, line in enumerate(lines) if line.startswith("vlnorm train:")), default=-LOG_LINES_SHOWN)
    cause = "\n".join(lines[start:][:LOG_LINES_SHOWN])
    return f"{run.name} failed:\n{cause}\nIts log is {_log_file(run)}. The same command goes on from here."
