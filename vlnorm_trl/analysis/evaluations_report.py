"""The before-and-after report of `vlnorm report`, on the outputs of `vlnorm eval`."""

import os
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from ..errors import InputError
from ..runs.console import as_dialogue
from ..runs.history import users_keys
from ..scores import group_name
from . import plots
from .collapse import describe_collapse
from .evaluations import Evaluation, Pairs, Question, Response, paired_questions
from .page import Example, Report, Table
from .paired import Change, in_words, paired_change, score_changes

EXAMPLES_EACH_WAY = 3
MOST_BARS = 25
LEAST_SHARED_CHARACTERS = 200  # a shorter beginning is left in each prompt
ALL_SETS = "all sets"
_REFERENCE_COLUMNS = ("answer", "label", "target", "ground_truth", "reference", "expected", "solution")
_SHARES = {
    "readable": "with a readable answer",
    "right_of_readable": "right, of those",
    "truncated": "truncated",
}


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

        groups = {
            name: score_changes(*_scores(of_group), k)["avg"]
            for name, of_group in _by_group(pairs, before, after).items()
        }
        rewards = _reward_changes(pairs)
        users = {key: (before.summary.get(key), after.summary[key]) for key in users_keys(after.summary)}

        if collapse := describe_collapse([new for _, new in pairs]):
            was_so = " That was so before, too." if describe_collapse([old for old, _ in pairs]) else ""
            report.alerts.append(f"The responses of {after.folder} are nearly all the same: {collapse}{was_so}")
        report.findings += [
            f"Before: {before.model} ({before.folder}). After: {after.model} ({after.folder}).",
            *(in_words(names[key], change) for key, change in changes[overall].items()),
            f"Of those questions, {len(moved['better']):,} got better and {len(moved['worse']):,} got worse.",
            *_format_or_task(*shares[overall]),
            *_cautions(before, after, pairs),
        ]
        rows = [(name, names[key], change) for name, of_set in changes.items() for key, change in of_set.items()]
        rows += [(overall, f"{names['avg']} of {name}", change) for name, change in groups.items()]
        rows += [(overall, f"reward {name}", change) for name, change in rewards.items()]
        report.tables += [_scores_table(rows, users, suffix), _responses_table(shares, suffix)]
        bars = {name if len(sets) > 1 else "all questions": of_set["avg"] for name, of_set in changes.items()}
        bars |= dict(sorted(groups.items(), key=lambda item: item[1].value)[:MOST_BARS])
        report.figures[f"before_and_after{f'_{len(report.figures) + 1}' * bool(report.figures)}"] = (
            plots.before_and_after(
                {name: (change.before, change.after) for name, change in bars.items()}, names["avg"]
            ),
            f"{names['avg']} before and after{suffix}." + " Groups that gained least come first." * bool(groups),
        )
        shared = _shared_beginning([as_dialogue(new.responses[0]["prompt"]) for _, new in pairs])
        examples = {way: [_example(way, *pair) for pair in found[:EXAMPLES_EACH_WAY]] for way, found in moved.items()}
        for way, shown in examples.items():
            report.examples[f"Questions that got {way}{suffix}"] = [_as_shown(example, shared) for example in shown]
        if shared and any(examples.values()):
            report.examples[f"The prompts{suffix}"] = [
                Example("All begin with this, which the examples leave out", {"Text": shared})
            ]
        report.numbers["comparisons"].append(
            {
                "before": {"folder": str(before.folder), "model": before.model},
                "after": {"folder": str(after.folder), "model": after.model},
                "k": k,
                "sets": {name: _numbers(changes[name], *shares[name]) for name in sets},
                "groups": {name: _with_value(change) for name, change in groups.items()},
                "rewards": {name: _with_value(change) for name, change in rewards.items()},
                "metrics": {key: {"before": old, "after": new} for key, (old, new) in users.items()},
                "collapse": collapse,
                **{way: {"count": len(moved[way]), "examples": examples[way]} for way in moved},
            }
        )
    return report


def _by_set(pairs: Pairs) -> dict[str, Pairs]:
    """The last entry holds all pairs."""
    names = dict.fromkeys(old.set_name for old, _ in pairs)
    sets: dict[str, Pairs] = {name: [pair for pair in pairs if pair[0].set_name == name] for name in names}
    return sets if len(sets) == 1 else sets | {ALL_SETS: pairs}


def _by_group(pairs: Pairs, before: Evaluation, after: Evaluation) -> dict[str, Pairs]:
    """By the column `eval_group_by`, which one of the two evaluations is enough to have named."""
    column = after.summary.get("group_by") or before.summary.get("group_by")
    groups: dict[str, list[tuple[Question, Question]]] = {}
    for old, new in pairs:
        if column in (columns := old.columns | new.columns):
            groups.setdefault(group_name(columns[column]), []).append((old, new))
    return dict(sorted(groups.items()))


def _reward_changes(pairs: Pairs) -> dict[str, Change]:
    """For each reward function, on the questions that it has scored in both evaluations."""

    def mean(question: Question, name: str) -> float | None:
        values = (response.get("rewards", {}).get(name) for response in question.responses)
        known = [value for value in values if value is not None]
        return fmean(known) if known else None

    changes = {}
    for name in pairs[0][1].responses[0].get("rewards", ()):
        means = [(mean(old, name), mean(new, name)) for old, new in pairs]
        if known := [(old, new) for old, new in means if old is not None and new is not None]:
            changes[name] = paired_change([old for old, _ in known], [new for _, new in known])
    return changes


def _with_value(change: Change) -> dict[str, Any]:
    return {**change._asdict(), "change": change.value}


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
    scores = {key: _with_value(change) for key, change in changes.items()}
    return scores | {key: {"before": old[key], "after": new[key]} for key in old}


def _format_or_task(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    if None in (old["readable"], new["readable"]):
        return []
    found = [
        f"The verifier found an answer in {old['readable']:.0%} of the responses before, "
        f"and in {new['readable']:.0%} after."
    ]
    if None not in (old["right_of_readable"], new["right_of_readable"]):
        found.append(
            f"Of those answers, {old['right_of_readable']:.0%} were right before, and {new['right_of_readable']:.0%} "
            "after. If only the first share rose, the model has learned the format, and not the task."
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
    if relabelled := sum(_reference(old) != _reference(new) for old, new in pairs if old.columns and new.columns):
        cautions.append(
            f"The reference answers of {relabelled:,} questions differ, so the change is not the model's alone."
        )
    if before.k != after.k:
        cautions.append(f"A question has {before.k} responses before and {after.k} after. Avg@k uses all of them.")
    old, new = (side.summary.get("settings", {}) for side in (before, after))
    cautions += [
        f"`{key}` is {old[key]!s:.80} before and {new[key]!s:.80} after, so the change is not the model's alone."
        for key in old
        if key in new and old[key] != new[key]
    ]
    return cautions


def _scores_table(changes: Sequence[tuple[str, str, Change]], users: Mapping[str, Sequence[Any]], suffix: str) -> Table:
    """`changes` have a set and a score's name. A user's own metric is of a whole set, so it has no interval."""
    rows: list[list[Any]] = [
        [name, score, c.questions, f"{c.before:.3f}", f"{c.after:.3f}", f"{c.value:+.3f}", c.interval]
        for name, score, c in changes
    ]
    for key, values in users.items():
        shown = [f"{value:.3f}" if isinstance(value, int | float) else "–" for value in values]
        change = "" if "–" in shown else f"{values[1] - values[0]:+.3f}"
        rows.append(["", key.removeprefix("eval_"), "", *shown, change, ""])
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
    where = {"set": new.set_name, "question": first["question"], "prompt": first["prompt"], "answer": _reference(new)}
    return where | {"before": side(old, way == "worse"), "after": side(new, way == "better")}


def _reference(question: Question) -> Any:
    """The reference answer, if a column has one of the usual names for it."""
    columns = {name.lower(): cell for name, cell in question.columns.items()}
    return next((columns[name] for name in _REFERENCE_COLUMNS if name in columns), None)


def _shared_beginning(prompts: Sequence[str]) -> str:
    """The whole lines that all prompts begin with, if they are long."""
    shared = os.path.commonprefix(list(prompts)).rpartition("\n")[0]  # noqa: RUF071 (these are no paths)
    return shared if len(shared) >= LEAST_SHARED_CHARACTERS and len(prompts) > 1 else ""


def _as_shown(example: Mapping[str, Any], shared: str) -> Example:
    texts = {"Prompt": "…" * bool(shared) + as_dialogue(example["prompt"]).removeprefix(shared)}
    if example["answer"] is not None:
        texts["Reference answer"] = str(example["answer"])
    for when in ("before", "after"):
        response = example[when]
        remarks = f"score {response['score']:g}" + ", truncated" * bool(response["truncated"])
        texts[f"A response {when} ({remarks})"] = as_dialogue(response["completion"])
    scores = f"from {example['before']['avg']:.2f} to {example['after']['avg']:.2f}"
    return Example(f"Question {example['question']} of {example['set']}: {scores}", texts)
