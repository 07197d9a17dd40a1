"""Check that the run folders of earlier releases resume and evaluate with today's code.

    python scripts/check_old_runs.py [--scratch FOLDER]

Each release is taken from git, and trains a few short runs that are interrupted inside a generation batch. That
needs a clone with its history, and pip for their TRL. With `--scratch`, those runs are kept for the next call.
"""

import argparse
import contextlib
import importlib
import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Release(NamedTuple):
    commit: str
    trl: str = "1.20.0"
    stops_on_a_signal: bool = False  # and then stores the rest of the generation batch
    notes_drawn_questions: bool = False  # so a run that held nothing out can be evaluated on the others

    @property
    def name(self) -> str:
        return f"{self.commit}-trl-{self.trl}"


RELEASES = [
    Release("51c565a"),
    Release("e63bdf9"),
    Release("3b86ff1", stops_on_a_signal=True),
    Release("3b86ff1", trl="1.16.0", stops_on_a_signal=True),
    Release("63640ce", stops_on_a_signal=True, notes_drawn_questions=True),
    Release("88312c0", stops_on_a_signal=True, notes_drawn_questions=True),
]
SCENARIOS: dict[str, dict[str, Any]] = {
    "plain": {},
    "dynamic": {"dynamic_sampling": True, "beta": 0.1},
    "lora": {"use_peft": True, "eval_strategy": "no"},
}
INTERRUPTED_AFTER, STEPS = 3, 6
RECIPE = {
    "model_name_or_path": "starter", "task": "custom", "dataset_name": "rows.jsonl", "reward_funcs": ["noting.reward"],
    "max_steps": STEPS, "save_steps": INTERRUPTED_AFTER, "eval_steps": 2, "logging_steps": 1, "learning_rate": 0.001,
    "steps_per_generation": 2, "per_device_train_batch_size": 24, "num_generations": 4, "num_generations_eval": 2,
    "max_completion_length": 4, "report_to": "none", "disable_tqdm": True,
}  # fmt: skip
# Some questions are repeated, since the releases differ in how they hold those out.
ROWS = [{"prompt": f"{n % 50}+1=", "number": n % 50} for n in range(60)]

REWARD = """
import json, os, signal

def reward(completions, number, trainer_state, **_):
    step, is_training = trainer_state.global_step, number[:4] == number[:1] * 4
    with open("calls.jsonl", "a") as file:
        file.write(json.dumps({"step": step, "is_training": is_training, "numbers": number}) + "\\n")
    interruption = os.environ.get("INTERRUPTION")
    if is_training and interruption == "signal" and step == 2:
        os.kill(os.getpid(), signal.SIGTERM)
    if is_training and interruption == "crash" and step == 4:
        raise KeyboardInterrupt
    return [float(n % 2 and question % 5 > 0) for n, question in enumerate(number)]
"""
TRAIN_EACH = """
import os, sys
from vlnorm_trl.cli import main

for folder in sys.argv[1:]:
    os.chdir(folder)
    sys.path.insert(0, folder)
    try:
        main(["train", "--config", "my.yaml", "--output_dir", "run"])
    except KeyboardInterrupt:
        pass
"""


def make_runs(release: Release, folder: Path) -> None:
    code = folder / "code"
    code.mkdir(parents=True)
    archive = subprocess.run(["git", "archive", release.commit], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
    (code / "rewards").rename(code / "vlnorm_rewards")
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(code)]
    subprocess.run([*install, f"trl=={release.trl}"], check=True)
    projects = [folder / name for name in SCENARIOS]
    for project in projects:
        project.mkdir()
        (project / "noting.py").write_text(REWARD)
        (project / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in ROWS))
        (project / "my.yaml").write_text(json.dumps(RECIPE | SCENARIOS[project.name]))
    interruption = "signal" if release.stops_on_a_signal else "crash"
    environment = os.environ | {"PYTHONPATH": str(code), "INTERRUPTION": interruption}
    command = [sys.executable, "-c", TRAIN_EACH, *map(str, projects)]
    done = subprocess.run(command, cwd=code, env=environment, capture_output=True, text=True)
    if not all((project / f"run/checkpoint-{INTERRUPTED_AFTER}").is_dir() for project in projects):
        sys.exit(f"{release.name} did not make its runs:\n{done.stderr[-3000:]}")
    (folder / "done").touch()


def vlnorm(*arguments: str) -> tuple[int, str]:
    """Today's command, in this process. Returns its status and all that it printed."""
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        status = importlib.import_module("vlnorm_trl.cli").main(arguments)
    return status, output.getvalue()


def read_lines(name: str) -> list[dict[str, Any]]:
    return [json.loads(line) for line in Path(name).read_text().splitlines()]


def questions(calls: list[dict[str, Any]], is_training: bool) -> set[int]:
    return {number for call in calls if call["is_training"] == is_training for number in call["numbers"]}


def faults_of_run(release: Release, scenario: str) -> list[str]:
    """Evaluate, resume and evaluate again the run in the current folder."""
    faults = []
    holds_out = SCENARIOS[scenario].get("eval_strategy") != "no"
    is_evaluated = holds_out or release.notes_drawn_questions
    old_calls = len(read_lines("calls.jsonl"))

    def evaluate(model: str) -> None:
        before = read_lines("calls.jsonl")
        status, output = vlnorm("eval", "--model", model)
        is_refused = status == 2 and "can be held out" in output
        if not (status == 0 if is_evaluated else is_refused):
            faults.append(f"eval of {model} exited with {status}: {output[-300:]}")
        during = read_lines("calls.jsonl")[len(before) :]
        if seen := questions(before, is_training=True) & questions(during, is_training=False):
            faults.append(f"eval of {model} scored {len(seen)} questions that had been trained on")

    evaluate(f"run/checkpoint-{INTERRUPTED_AFTER}")
    status, output = vlnorm("train", "--config", "my.yaml", "--output_dir", "run", "--resume_from_checkpoint", "true")
    if status or f"Resuming from run/checkpoint-{INTERRUPTED_AFTER}" not in output or "Changed" in output:
        return [*faults, f"the resume exited with {status}: {output[-500:]}"]
    evaluate("run")

    steps = [entry["step"] for entry in read_lines("run/metrics.jsonl") if "loss" in entry]
    if steps != list(range(1, STEPS + 1)):
        faults.append(f"the history has the steps {steps}")
    calls = read_lines("calls.jsonl")
    trained, scored = questions(calls, is_training=True), questions(calls[old_calls:], is_training=False)
    if (holds_out and trained & scored) or bool(scored) != is_evaluated:
        faults.append(f"{len(scored)} questions were scored, and {len(trained & scored)} of them trained on")
    samples_again = any(call["is_training"] and call["step"] == INTERRUPTED_AFTER for call in calls[old_calls:])
    if samples_again == release.stops_on_a_signal:
        faults.append(f"the interrupted batch was {'sampled again' if samples_again else 'not sampled again'}")
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scratch", type=Path, help="keep the old runs here (default: a temporary folder)")
    options = parser.parse_args()
    failed = False
    with tempfile.TemporaryDirectory() as temporary:
        scratch = (options.scratch or Path(temporary)).resolve()
        os.environ |= {"HF_HOME": str(scratch / "hf"), "HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
        for release in RELEASES:
            folder = scratch / release.name
            if not (folder / "done").exists():
                shutil.rmtree(folder, ignore_errors=True)
                make_runs(release, folder)
            for scenario in SCENARIOS:
                copy = shutil.copytree(folder / scenario, Path(temporary, "resumed", release.name, scenario))
                with contextlib.chdir(copy):
                    faults = faults_of_run(release, scenario)
                print(f"{release.name}, {scenario}: {'; '.join(faults) or 'ok'}", flush=True)
                failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
