"""The table and the figure of docs/intents.md, from the scores in `intents_scores.csv`.

    python benchmarks/intents_results.py [--collect study]

`--collect` first writes that file anew, from the folder of `intents_runs.py`.
"""

import argparse
import csv
import json
from pathlib import Path
from statistics import fmean
from typing import Any

from intents_runs import RUNS, SECONDS_FILE, TARGET, checkpoints, scores_folder
from matplotlib.figure import Figure

from vlnorm_trl.analysis.evaluations import read_evaluation
from vlnorm_trl.runs.console import print_table

SCORES = Path(__file__).with_name("intents_scores.csv")
FIGURE = Path(__file__).parents[1] / "docs/images/intents.png"

Row = dict[str, Any]


def scored(folder: Path) -> Row:
    evaluation = read_evaluation(folder)
    responses = [response for question in evaluation.questions for response in question.responses]
    scores = {
        "avg": evaluation.summary["eval_avg@4"],
        "macro_f1": evaluation.summary["eval_macro_f1"],
        "is_a_label": fmean(response["has_answer"] for response in responses),
    }
    return {name: round(value, 4) for name, value in scores.items()}


def collect(study: Path) -> None:
    rows = []
    for run in RUNS:
        seconds = list(json.loads((study / run / SECONDS_FILE).read_text()).values())
        for step in (0, *checkpoints(study / run)):
            if ((folder := scores_folder(study, run, step)) / "scores.json").exists():
                rows.append({"run": run, "step": step, "minutes": round(sum(seconds[:step]) / 60, 2), **scored(folder)})
    with SCORES.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def print_results(curves: dict[str, list[Row]]) -> None:
    """For each run: the start, the first checkpoint at the target, and the last one."""
    shown = []
    for run, points in curves.items():
        at_target = [point for point in points if point["avg"] >= TARGET][:1]
        for point in {point["step"]: point for point in (points[0], *at_target, points[-1])}.values():
            shown.append((run, *point.values(), point["avg"] / point["is_a_label"]))
    print_table(("run", "step", "CPU minutes", "Avg@4", "macro-F1", "a label", "right, of those"), shown)


def draw(curves: dict[str, list[Row]]) -> None:
    figure = Figure(figsize=(7, 3.3), layout="constrained")
    axes = figure.subplots()
    lines = {}
    for run, points in curves.items():
        is_ours, _ = RUNS[run]
        minutes, scores = ([point[key] for point in points] for key in ("minutes", "avg"))
        label = "VLNormGRPOTrainer, three seeds" if is_ours else "GRPOTrainer"
        (lines[label],) = axes.plot(minutes, scores, "C0o-" if is_ours else "C1o-", markersize=3.5, linewidth=1.2)
    axes.axhline(TARGET, color="grey", linestyle=":", linewidth=1)
    axes.set(xlabel="minutes of training on one CPU core", ylabel="share of correct responses", ylim=(0, 1))
    axes.set(title="SmolLM2-135M-Instruct learns to route messages to seven labels")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(reversed(lines.values()), reversed(lines), loc="lower right", frameon=False)
    figure.savefig(FIGURE, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--collect", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.collect:
        collect(options.collect)
    curves: dict[str, list[Row]] = {}
    with SCORES.open() as file:
        for row in csv.DictReader(file):
            run = row.pop("run")
            curves.setdefault(run, []).append({name: json.loads(value) for name, value in row.items()})
    print_results(curves)
    draw(curves)


if __name__ == "__main__":
    main()
