"""Each question's scores at every evaluation of a run, from which its closing message gets an interval."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from transformers import TrainerCallback

from ..runs.disk import saving
from ..runs.run_folder import write_atomically

QUESTION_SCORES_FILE = "_question_scores.jsonl"  # the underscore keeps it off the Hub

Scores = dict[str, dict[str, list[float]]]  # by set, then by a digest of the prompt
Samples = Mapping[str, Sequence[Mapping[str, Any]]]


class QuestionScoresFile(TrainerCallback):
    """Keeps them on disk, so that a resumed run still has those of its first evaluation."""

    def __init__(self, latest_samples: Callable[[], Samples]) -> None:
        self._latest_samples = latest_samples

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # On resuming, this drops what was scored after the checkpoint.
        run, named = Path(args.output_dir), Path(str(args.resume_from_checkpoint))
        if state.is_world_process_zero:
            earlier = _entries(named.absolute().parent if named.is_dir() else run)  # it may be in another folder
            kept = [entry for entry in earlier if state.global_step and entry["step"] <= state.global_step]
            if kept or (run / QUESTION_SCORES_FILE).exists():
                write_atomically(run / QUESTION_SCORES_FILE, "".join(json.dumps(entry) + "\n" for entry in kept))

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: Any = None, **kwargs: Any) -> None:
        # A callback of the user's may evaluate other sets, under a prefix of its own.
        if state.is_world_process_zero and "eval_questions" in (metrics or ()):
            run = Path(args.output_dir)
            sets = {name: _by_question(samples) for name, samples in self._latest_samples().items()}
            with saving(QUESTION_SCORES_FILE, run), (run / QUESTION_SCORES_FILE).open("a", encoding="utf-8") as file:
                file.write(json.dumps({"step": state.global_step, "sets": sets}) + "\n")


def scores_at(run: Path, step: int, latest: bool) -> Scores:
    """Those of the first or the latest evaluation at that step. Empty if the run has not kept them."""
    found = [entry["sets"] for entry in _entries(run) if entry["step"] == step]
    return found[-1 if latest else 0] if found else {}


def _entries(run: Path) -> list[dict[str, Any]]:
    file = run / QUESTION_SCORES_FILE
    lines = file.read_text(encoding="utf-8").split("\n")[:-1] if file.exists() else []  # a kill can cut the last one
    return [json.loads(line) for line in lines]


def _by_question(samples: Sequence[Mapping[str, Any]]) -> dict[str, list[float]]:
    by_number = defaultdict(list)
    for sample in samples:
        by_number[sample["question"]].append(sample)
    seen, found = Counter[str](), {}
    for responses in by_number.values():
        digest = hashlib.blake2b(ascii(responses[0]["prompt"]).encode(), digest_size=6).hexdigest()
        seen[digest] += 1
        if scores := [response["score"] for response in responses if response["score"] is not None]:
            found[f"{digest}-{seen[digest]}"] = scores
    return found
