"""Read the folders that `vlnorm eval` writes, and pair their questions."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vlnorm_rewards import countdown_reward, math_reward

from ..errors import InputError, first_line

SCORES_FILE, COMPLETIONS_FILE = "scores.json", "completions.jsonl"

Response = dict[str, Any]  # a line of completions.jsonl


@dataclass
class Question:
    set_name: str
    responses: list[Response]  # those that have a score

    @property
    def scores(self) -> list[float]:
        return [response["score"] for response in self.responses]


@dataclass
class Evaluation:
    folder: Path
    summary: dict[str, Any]  # scores.json
    questions: list[Question]
    k: int

    @property
    def model(self) -> str:
        return str(self.summary.get("model", "unknown"))


def is_evaluation(path: Path) -> bool:
    """Whether it is such a folder, or one of its two files."""
    return (path / COMPLETIONS_FILE).is_file() or (path.name in (SCORES_FILE, COMPLETIONS_FILE) and path.is_file())


def read_evaluation(path: Path) -> Evaluation:
    folder = path.parent if path.is_file() else path
    by_question = defaultdict(list)
    file = folder / SCORES_FILE
    try:
        summary = dict(json.loads(file.read_text(encoding="utf-8-sig"))) if file.exists() else {}
        file = folder / COMPLETIONS_FILE
        for line in filter(str.strip, file.read_text(encoding="utf-8-sig").split("\n")):
            response = _checked(json.loads(line))
            by_question[str(response["set"]), response["question"]].append(response)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"{file} is not as `vlnorm eval` wrote it: {first_line(error)}") from error
    questions = [
        Question(set_name, scored)
        for (set_name, _), responses in by_question.items()
        if (scored := [response for response in responses if response["score"] is not None])
    ]
    if not questions:
        raise InputError(f"{file} holds no response with a score.")
    responses = [response for question in questions for response in question.responses]
    if any("has_answer" not in response for response in responses):
        mark_answers(responses, _only_verifier(summary))
    return Evaluation(folder, summary, questions, max(map(len, by_question.values())))


def _checked(response: Any) -> Response:
    for key in ("set", "question", "prompt", "completion", "length", "truncated", "score"):
        if not isinstance(response, dict) or key not in response:
            raise ValueError(f"a line has no `{key}`")
    if not all(math.isfinite(number) for number in (response["length"], response["score"] or 0)):
        raise ValueError("a score is not a finite number")
    return response


def _only_verifier(summary: Mapping[str, Any]) -> Callable[..., Any] | None:
    """For a folder without `has_answer`: our verifier, if the names of the metrics show that it came first."""
    first = next((key.split("/")[-2] for key in summary if "rewards/" in key and key.endswith("/mean")), None)
    verifiers: dict[Any, Callable[..., Any]] = {"math_reward": math_reward, "countdown_reward": countdown_reward}
    return verifiers.get(first)


def mark_answers(responses: Sequence[Response], verifier: Any, starts_in_think: Any = False) -> None:
    """Set each response's `has_answer`: whether our verifier finds an answer in it. None under any other reward.

    The verifier itself is asked. With an empty reference, it gives its format credit wherever it finds an answer.
    """
    found: list[Any] = [None] * len(responses)
    if getattr(verifier, "func", verifier) in (math_reward, countdown_reward):
        empty = {"answer": [""] * len(responses), "nums": [[]] * len(responses), "target": [0] * len(responses)}
        texts = {f"{key}s": [response[key] for response in responses] for key in ("prompt", "completion")}
        thinking = {"starts_in_think": starts_in_think} if starts_in_think else {}
        credits = verifier(**texts, **empty, **thinking, format_credit=0.5)
        found = [credit > 0 or (r["score"] or 0) >= 1 for credit, r in zip(credits, responses, strict=True)]
    for response, has_answer in zip(responses, found, strict=True):
        response["has_answer"] = has_answer


def paired_questions(before: Evaluation, after: Evaluation) -> list[tuple[Question, Question]]:
    """The questions that both have, known by their fingerprints or by their prompts, and never by their numbers."""
    # A lone set may have been given another name.
    by_set = any(len({question.set_name for question in side.questions}) > 1 for side in (before, after))
    candidates = []
    for key in ("fingerprint", "prompt"):
        if all(key in question.responses[0] for side in (before, after) for question in side.questions):
            old, new = (_by_identity(side.questions, key, by_set) for side in (before, after))
            candidates.append([(question, new[identity]) for identity, question in old.items() if identity in new])
    return max(candidates, key=len)


def _by_identity(questions: Sequence[Question], key: str, by_set: bool) -> dict[Any, Question]:
    """The repeats of a question are paired in their order."""
    seen, found = Counter[Any](), {}
    for question in questions:
        identity = (question.set_name * by_set, json.dumps(question.responses[0][key], sort_keys=True))
        seen[identity] += 1
        found[identity, seen[identity]] = question
    return found
