"""The before-and-after report of `vlnorm report`, on the outputs of `vlnorm eval`."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from ..errors import InputError
from ..runs.console import as_dialogue
from .evaluations import Evaluation, Question, Response, paired_questions
from .page import Example, Report, Table
from .paired import Change, in_words, score_changes

EXAMPLES_EACH_WAY = 3
ALL_SETS = "all sets"
_SHARES = {
    "readable": "with a readable answer",
    "right_of_readable": "right, of those",
    "truncated": "truncated",
}

Pairs = Sequence[tuple[Question, Question]]


def evaluations_report(before: Evaluation, later: Sequence[Evaluation]) -> Report:
    """Compares each of `later` with `before`."""
    report = Report("evaluations", "Before and after", [], [], {}, {"comparisons": []}, printed_tables=2 * len(later))
    for after in later:
        pairs = paired_questions(before, after)
        if not pairs:
            raise InputError(
                f"{before.folder} and {after.folder} have no question in common. Evaluate both models on the same "
                "data, with the same prompts."
            )
        k = min(before.k, after.k)
        names = {"avg": f"Avg@{k if before.k == after.k else 'k'}", "pass": f"Pass@{k}"}
        sets = _by_set(pairs)
        changes = {name: score_changes(*_scores(of_set), k) for name, of_set in sets.items()}
        shares = {name: [_shares(side) for side in zip(*of_set, strict=True)] for name, of_set in sets.items()}
        overall = list(sets)[-1]
        moved = _moved(pairs)
        suffix = f" ({after.folder})" * (len(later) > 1)

        report.findings += [
            f"Before: {before.model} ({before.folder}). After: {after.model} ({after.folder}).",
            *(in_words(names[key], change) for key, change in changes[overall].items()),
            f"Of those questions, {len(moved['better']):,} got better and {len(moved['worse']):,} got worse.",
            *_form_or_reasoning(*shares[overall]),
            *_cautions(before, after, pairs),
        ]
        report.tables += [_scores_table(changes, names, suffix), _responses_table(shares, suffix)]
        examples = {way: [_example(way, *pair) for pair in found[:EXAMPLES_EACH_WAY]] for way, found in moved.items()}
        for way, shown in examples.items():
            report.examples[f"Questions that got {way}{suffix}"] = [_as_shown(example) for example in shown]
        report.numbers["comparisons"].append(
            {
                "before": {"folder": str(before.folder), "model": before.model},
                "after": {"folder": str(after.folder), "model": after.model},
                "k": k,
                "sets": {name: _numbers(changes[name], *shares[name]) for name in sets},
                **{way: {"count": len(moved[way]), "examples": examples[way]} for way in moved},
            }
        )
    return report


def _by_set(pairs: Pairs) -> dict[str, Pairs]:
    """The last entry holds all pairs."""
    names = dict.fromkeys(old.set_name for old, _ in pairs)
    sets: dict[str, Pairs] = {name: [pair for pair in pairs if pair[0].set_name == name] for name in names}
    return sets if len(sets) == 1 else sets | {ALL_SETS: pairs}


def _scores(pairs: Pairs) -> tuple[list[list[float]], list[list[float]]]:
    return [old.scores for old, _ in pairs], [new.scores for _, new in pairs]


def _shares(questions: Sequence[Question]) -> dict[str, float | None]:
    responses = [response for question in questions for response in question.responses]
    readable = [response for response in responses if response["has_answer"]]
    is_known = all(response["has_answer"] is not None for response in responses)
    return {
        "readable": len(readable) / len(responses) if is_known else None,
        "right_of_readable": fmean(response["score"] >= 1 for response in readable) if readable else None,
        "truncated": fmean(bool(response["truncated"]) for response in responses),
        "mean_length": fmean(response["length"] for response in responses),
    }


def _numbers(changes: Mapping[str, Change], old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    scores = {key: {**change._asdict(), "change": change.value} for key, change in changes.items()}
    return scores | {key: {"before": old[key], "after": new[key]} for key in old}


def _form_or_reasoning(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    if None in (old["readable"], new["readable"]):
        return []
    found = [
        f"The verifier found an answer in {old['readable']:.0%} of the responses before, "
        f"and in {new['readable']:.0%} after."
    ]
    if None not in (old["right_of_readable"], new["right_of_readable"]):
        found.append(
            f"Of those answers, {old['right_of_readable']:.0%} were right before, and {new['right_of_readable']:.0%} "
            "after. If only the first share rose, the model has learned the format, and not the reasoning."
        )
    return found


def _cautions(before: Evaluation, after: Evaluation, pairs: Pairs) -> list[str]:
    """What else differs between the two evaluations than the model."""
    cautions = [
        f"Left out: {len(side.questions) - len(pairs):,} of the {len(side.questions):,} questions of {side.folder}, "
        "which the other evaluation has not scored."
        for side in (before, after)
        if len(side.questions) > len(pairs)
    ]
    if reworded := sum(old.responses[0]["prompt"] != new.responses[0]["prompt"] for old, new in pairs):
        cautions.append(f"The prompts of {reworded:,} questions differ, so the change is not the model's alone.")
    if before.k != after.k:
        cautions.append(f"A question has {before.k} responses before and {after.k} after. Avg@k uses all of them.")
    old, new = (side.summary.get("settings", {}) for side in (before, after))
    cautions += [
        f"`{key}` is {old[key]} before and {new[key]} after, so the change is not the model's alone."
        for key in old
        if key in new and old[key] != new[key]
    ]
    return cautions


def _scores_table(changes: Mapping[str, Mapping[str, Change]], names: Mapping[str, str], suffix: str) -> Table:
    rows = [
        [name, names[key], c.questions, f"{c.before:.3f}", f"{c.after:.3f}", f"{c.value:+.3f}", c.interval]
        for name, of_set in changes.items()
        for key, c in of_set.items()
    ]
    caption = (
        "Each question is compared with itself. The interval covers the choice of questions and the sampling of "
        "responses. It does not say how another training seed would turn out."
    )
    header = ("set", "score", "questions", "before", "after", "change", "95% interval")
    return Table(f"Scores{suffix}", header, rows, caption)


def _responses_table(shares: Mapping[str, Sequence[Mapping[str, Any]]], suffix: str) -> Table:
    rows = []
    for name, sides in shares.items():
        for key, label in _SHARES.items():
            if any(side[key] is not None for side in sides):
                rows.append([name, label, *("–" if side[key] is None else f"{side[key]:.1%}" for side in sides)])
        rows.append([name, "mean length in tokens", *(f"{side['mean_length']:.1f}" for side in sides)])
    return Table(f"Responses{suffix}", ("set", "responses", "before", "after"), rows)


def _gain(pair: tuple[Question, Question]) -> float:
    return round(fmean(pair[1].scores) - fmean(pair[0].scores), 12)


def _moved(pairs: Pairs) -> dict[str, Pairs]:
    """The largest changes come first."""
    by_size = sorted(pairs, key=lambda pair: -abs(_gain(pair)))
    return {"better": [p for p in by_size if _gain(p) > 0], "worse": [p for p in by_size if _gain(p) < 0]}


def _example(way: str, old: Question, new: Question) -> dict[str, Any]:
    """With the two responses that show the change: the worse side's lowest, and the better side's highest."""

    def side(question: Question, is_better: bool) -> dict[str, Any]:
        response: Response = (max if is_better else min)(question.responses, key=lambda response: response["score"])
        return {"avg": fmean(question.scores), **{key: response[key] for key in ("completion", "score", "truncated")}}

    first = new.responses[0]
    where = {"set": new.set_name, "question": first["question"], "prompt": first["prompt"]}
    return where | {"before": side(old, way == "worse"), "after": side(new, way == "better")}


def _as_shown(example: Mapping[str, Any]) -> Example:
    texts = {"Prompt": as_dialogue(example["prompt"])}
    for when in ("before", "after"):
        response = example[when]
        remarks = f"score {response['score']:g}" + ", truncated" * bool(response["truncated"])
        texts[f"A response {when} ({remarks})"] = as_dialogue(response["completion"])
    scores = f"from {example['before']['avg']:.2f} to {example['after']['avg']:.2f}"
    return Example(f"Question {example['question']} of {example['set']}: {scores}", texts)
