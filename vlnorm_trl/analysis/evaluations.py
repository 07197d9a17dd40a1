"""Read the table of responses that an evaluation leaves, and pair the questions of two."""

import hashlib
import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vlnorm_rewards import countdown_reward, label_reward, math_reward
from vlnorm_rewards.labels import as_label, given_labels

from ..errors import InputError, first_line
from ..runs.run_folder import evaluation_at

SCORES_FILE, COMPLETIONS_FILE = "scores.json", "completions.jsonl"
_SCORES_OF_AN_OLDER_RUN = "_question_scores.jsonl"  # it has no responses, and knows a question by its prompt's digest

Response = dict[str, Any]  # a line of completions.jsonl


@dataclass
class Question:
    """With its repeats, if the set has it several times."""

    set_name: str
    responses: list[Response]  # those that have a score

    @property
    def columns(self) -> dict[str, Any]:
        return self.responses[0].get("columns", {})

    @property
    def scores(self) -> list[float]:
        return [response["score"] for response in self.responses]


Pairs = Sequence[tuple[Question, Question]]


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
    with_repeats: dict[tuple[str, str], list[Response]] = defaultdict(list)
    for (set_name, _), responses in by_question.items():
        first = responses[0]
        identity = first.get("fingerprint") or _digest_of_prompt(first) + repr(first.get("columns"))
        with_repeats[set_name, identity] += [response for response in responses if response["score"] is not None]
    questions = [Question(set_name, responses) for (set_name, _), responses in with_repeats.items() if responses]
    if not questions:
        raise InputError(f"{file} holds no response with a score.")
    responses = [response for question in questions for response in question.responses]
    if any("has_answer" not in response for response in responses):
        mark_answers(responses, _only_verifier(summary))
    return Evaluation(folder, summary, questions, max(map(len, by_question.values())))


def evaluation_of_run(run: Path, step: int) -> Evaluation | None:
    """`None` if the run has not kept it."""
    try:
        if is_evaluation(evaluation_at(run, step)):
            return read_evaluation(evaluation_at(run, step))
        lines = (run / _SCORES_OF_AN_OLDER_RUN).read_text(encoding="utf-8").split("\n")[:-1]
        sets = next(entry["sets"] for entry in map(json.loads, lines) if entry["step"] == step)
    except (OSError, StopIteration, ValueError):
        return None
    responses: dict[tuple[str, str], list[Response]] = defaultdict(list)
    for name, by_key in sets.items():
        for key, scores in by_key.items():
            digest = key.partition("-")[0]
            responses[name, digest] += [
                {"prompt_digest": digest, "score": score, "completion": key} for score in scores
            ]
    return Evaluation(run, {}, [Question(name, of_question) for (name, _), of_question in responses.items()], k=0)


def _digest_of_prompt(response: Response) -> str:
    return (
        response.get("prompt_digest") or hashlib.blake2b(ascii(response["prompt"]).encode(), digest_size=6).hexdigest()
    )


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
    Under `label_reward`, an answer is any label that the evaluation's `answer` column holds.
    """
    found: list[Any] = [None] * len(responses)
    texts = {f"{key}s": [response[key] for response in responses] for key in ("prompt", "completion")}
    if getattr(verifier, "func", verifier) is label_reward:
        labels = {as_label(response["columns"]["answer"]) for response in responses if "answer" in response["columns"]}
        found = [label in labels for label in given_labels(**texts, starts_in_think=starts_in_think)]
    elif getattr(verifier, "func", verifier) in (math_reward, countdown_reward):
        empty = {"answer": [""] * len(responses), "nums": [[]] * len(responses), "target": [0] * len(responses)}
        thinking = {"starts_in_think": starts_in_think} if starts_in_think else {}
        credits = verifier(**texts, **empty, **thinking, format_credit=0.5)
        found = [credit > 0 or (r["score"] or 0) >= 1 for credit, r in zip(credits, responses, strict=True)]
    for response, has_answer in zip(responses, found, strict=True):
        response["has_answer"] = has_answer


def paired_questions(before: Evaluation, after: Evaluation) -> Pairs:
    """The questions that both have, known by their fingerprints, and never by their numbers.

    Only where a side has no fingerprints do the prompts stand in for them.
    """
    sides = (before, after)
    by_set = any(
        len({question.set_name for question in side.questions}) > 1 for side in sides
    )  # a lone set's name is free
    has_fingerprints = all("fingerprint" in question.responses[0] for side in sides for question in side.questions)

    def identities(question: Question) -> list[tuple[str, str]]:
        first = question.responses[0]
        digests = (
            [first["fingerprint"], *first.get("other_fingerprints", ())]
            if has_fingerprints
            else [_digest_of_prompt(first)]
        )
        return [(question.set_name * by_set, digest) for digest in dict.fromkeys(digests)]

    def by_identity(side: Evaluation) -> dict[tuple[str, str], Question]:
        """What several questions have in common names none of them."""
        counts = Counter(identity for question in side.questions for identity in identities(question))
        return {one: question for question in side.questions for one in identities(question) if counts[one] == 1}

    old, new = map(by_identity, sides)
    pairs: dict[int, tuple[Question, Question]] = {}
    for identity, question in old.items():
        if identity in new:
            pairs.setdefault(id(question), (question, new[identity]))
    return list(pairs.values())
