"""The files of a run and its checkpoints. docs/runs.md describes the format."""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import filelock
import yaml

from ..credentials import redacted
from ..errors import InputError, first_line

RECIPE_FILE = "recipe.yaml"
METRICS_FILE = "metrics.jsonl"
TRAINER_STATE_FILE = "trainer_state.json"
PROGRESS_FILE = "vlnorm_state.json"
QUESTIONS_FILE = "vlnorm_questions.json"
ABANDONED_FOLDER = "_abandoned"  # uploads leave out names that start with an underscore
EVALUATIONS_FOLDER = "_evaluations"
CHANGES_FILE = "changes.json"
QUANTIZATION_FILE = "base_quantization.json"
INCOMPLETE_MARKER = "_incomplete"
FORMAT_VERSION = 1


@dataclass
class Progress:
    """The content of `PROGRESS_FILE`, which also gives the version of a checkpoint's format."""

    prompts_drawn: int = 0
    skipped_steps: int = 0
    train_seconds: float = 0.0
    anything_solved: bool = False

    def save(self, checkpoint: Path) -> None:
        write_atomically(checkpoint / PROGRESS_FILE, json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}))

    @classmethod
    def load(cls, checkpoint: Path) -> "Progress":
        """A checkpoint from GRPOTrainer has no such file, and starts from zero."""
        if not (checkpoint / PROGRESS_FILE).exists():
            return cls()
        stored = json.loads((checkpoint / PROGRESS_FILE).read_text())
        if stored.pop("format_version") > FORMAT_VERSION:
            raise InputError(f"{checkpoint} was written by a newer vlnorm-trl. Upgrade to resume it.")
        return cls(**stored)


def read_recipe(run: Path, with_secrets: bool = False) -> dict[str, Any]:
    """The stored recipe as data, or {} if there is none. An older run's file may hold secrets."""
    file = run / RECIPE_FILE
    try:
        values = yaml.safe_load(file.read_text(encoding="utf-8")) if file.exists() else {}
    except (ValueError, yaml.YAMLError) as error:
        raise InputError(f"{file} is damaged: {first_line(error)}") from error
    if not isinstance(values, dict):
        return {}
    return values if with_secrets else redacted(values)


def read_changes(run: Path) -> list[dict[str, Any]]:
    """For each resume with other settings, `{"step": the last step before, "changed": {key: [old, new]}}`."""
    file = run / CHANGES_FILE
    changes = json.loads(file.read_text(encoding="utf-8")) if file.exists() else []
    for change in changes:  # an older run's file may hold secrets
        for key, pair in change["changed"].items():
            change["changed"][key] = [redacted({key: value})[key] for value in pair]
    return changes


def described(change: dict[str, Any]) -> str:
    settings = (f"{key} from {old} to {new}" for key, (old, new) in change["changed"].items())
    return f"after step {change['step']}, {', '.join(settings)}"


def write_atomically(path: Path, text: str) -> None:
    """A kill leaves the old content or the new, never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    staging = path.with_name(f"_{path.name}.tmp")
    staging.write_text(text, encoding="utf-8")
    staging.replace(path)


@contextmanager
def sole_writer(run: Path) -> Iterator[None]:
    """Refuse a folder that another process is training into. The lock goes with its process, even a killed one."""
    try:
        lock = filelock.FileLock(run / "_lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another process is training into {run}. Stop it, or choose another `--output_dir`."
        ) from None
    with lock:
        yield


def checkpoints(run: Path) -> list[Path]:
    """Complete or not, oldest first."""
    found = [path for path in run.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)]
    return sorted(found, key=_step_in_name)


def _step_in_name(checkpoint: Path) -> int:
    return int(checkpoint.name.removeprefix("checkpoint-"))


def evaluation_at(run: Path, step: int) -> Path:
    return run / EVALUATIONS_FOLDER / f"step-{step}"


def is_complete(checkpoint: Path) -> bool:
    return (checkpoint / TRAINER_STATE_FILE).exists() and not (checkpoint / INCOMPLETE_MARKER).exists()


def last_complete_checkpoint(run: Path) -> Path | None:
    return next(filter(is_complete, reversed(checkpoints(run))), None)


def step_of(checkpoint: Path) -> int:
    """Of a complete checkpoint, whatever its folder is called."""
    return json.loads((checkpoint / TRAINER_STATE_FILE).read_text(encoding="utf-8"))["global_step"]


def remove_incomplete_checkpoints(run: Path) -> None:
    """Left there, one could pass for the newest when old checkpoints are rotated out."""
    for marker in run.glob(f"checkpoint-*/{INCOMPLETE_MARKER}"):
        # First, so that what a kill leaves of the folder cannot look complete.
        marker.with_name(TRAINER_STATE_FILE).unlink(missing_ok=True)
        shutil.rmtree(marker.parent)


def set_aside_later_checkpoints(run: Path, resumed: Path) -> str | None:
    """After a rollback to `resumed`, move the later checkpoints to where no resume, rotation or upload finds them.

    The history and the settings are copied there too. Returns a message for the user, if anything was moved.
    """
    remove_incomplete_checkpoints(run)
    step = step_of(resumed)
    later = [path for path in checkpoints(run) if _step_in_name(path) > step and not path.samefile(resumed)]
    if not later:
        return None
    number = 1
    while (folder := run / ABANDONED_FOLDER / str(number)).exists():
        number += 1
    folder.mkdir(parents=True)
    for name in (RECIPE_FILE, CHANGES_FILE, METRICS_FILE, QUESTIONS_FILE):
        if (run / name).exists():
            shutil.copy(run / name, folder)
    for checkpoint in later:  # the newest goes last, so a kill in between leaves the run where it was
        checkpoint.rename(folder / checkpoint.name)
    return f"Going back to step {step}. The {len(later)} later checkpoint(s) have been moved to {folder}."


def is_finished(run: Path) -> bool:
    """A recipe run writes its state after its model, so the state marks the end."""
    return (run / TRAINER_STATE_FILE).exists()


def holds_results(run: Path) -> bool:
    """Whether a new run here would overwrite a model, a checkpoint or the history of a step.

    A run that failed before its first step leaves none of these, though it may have logged an evaluation at step 0.
    """
    has_model = is_finished(run) or any(run.glob("*.safetensors"))
    return has_model or bool(checkpoints(run)) or _has_logged_a_step(run / METRICS_FILE)


def _has_logged_a_step(metrics: Path) -> bool:
    try:
        return any(json.loads(line)["step"] for line in metrics.read_bytes().splitlines())
    except FileNotFoundError:
        return False
    except (KeyError, TypeError, ValueError):  # it is some other program's file
        return True


def recipe_of(model: str) -> Path | None:
    """The recipe of a run folder, or of the run that a checkpoint is in."""
    folders = [Path(model), Path(model).absolute().parent] if Path(model).is_dir() else []
    return next((folder / RECIPE_FILE for folder in folders if (folder / RECIPE_FILE).exists()), None)
