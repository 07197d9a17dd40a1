"""The tables and the figure of docs/word-problems.md, from the scores in `word_problems_scores.csv`.

    python benchmarks/word_problems_results.py [--collect study]

`--collect` first writes that file anew, from the folder of `word_problems_runs.py`.
"""

import argparse
import csv
import json
import re
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure
from stock_trainer import SECONDS_FILE
from word_problems_runs import RUNS, STEPS, scores_folder

from vlnorm_rewards import math_reward
from vlnorm_rewards.extraction import completion_text
from vlnorm_trl.analysis.evaluations import mark_answers, read_evaluation
from vlnorm_trl.analysis.paired import paired_change
from vlnorm_trl.data.public_sets import splits_of
from vlnorm_trl.runs.console import print_table

SCORES = Path(__file__).with_name("word_problems_scores.csv")
FIGURE = Path(__file__).parents[1] / "docs/images/word_problems.png"
TEST_SETS = ("mawps", "svamp")
# The column `outcomes` has a letter for each response, and a space between questions.
RIGHT, WRONG, TRUNCATED, NO_ANSWER_LINE = "RWTN"  # the last two have no readable answer

Row = dict[str, Any]


def outcome(response: Row) -> str:
    if response["has_answer"]:
        return RIGHT if response["score"] else WRONG
    return TRUNCATED if response["truncated"] else NO_ANSWER_LINE


def by_last_number(response: Row, answer: int) -> str:
    """A grade that asks for no form of answer."""
    numbers = re.findall(r"\d[\d,]*(?:\.\d+)?", completion_text(response["completion"]))
    return RIGHT if numbers and float(numbers[-1].replace(",", "")) == answer else WRONG


def scored(folder: Path, test_set: str) -> Row:
    answers = [row["answer"] for row in splits_of(f"public:{test_set}")["test"]]
    questions = [question.responses for question in read_evaluation(folder).questions]
    mark_answers([one for question in questions for one in question], partial(math_reward, answer_form="answer_line"))
    outcomes = " ".join("".join(map(outcome, question)) for question in questions)
    last_numbers = " ".join(
        "".join(by_last_number(one, answer) for one in question)
        for question, answer in zip(questions, answers, strict=True)
    )
    return {"avg": round(share(outcomes, RIGHT), 4), "outcomes": outcomes, "by_last_number": last_numbers}


def collect(study: Path) -> None:
    rows = [
        {"run": "start", "step": 0, "seconds": 0, "set": name, **scored(scores_folder(study, "", 0, name), name)}
        for name in TEST_SETS
    ]
    for run in RUNS:
        seconds = json.loads((study / run / SECONDS_FILE).read_text())
        log = json.loads((study / run / f"checkpoint-{STEPS[-1]}/trainer_state.json").read_text())["log_history"]
        own_scores = {entry["step"]: round(entry["eval_avg@2"], 4) for entry in log if "eval_avg@2" in entry}
        for step in STEPS:
            for name in TEST_SETS:
                row = {"run": run, "step": step, "seconds": round(sum(seconds[:step])), "set": name}
                if ((folder := scores_folder(study, run, step, name)) / "scores.json").exists():
                    rows.append(row | scored(folder, name))
                elif name == "mawps" and step in own_scores:
                    rows.append(row | {"avg": own_scores[step]})
    with SCORES.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def share(outcomes: str, letters: str) -> float:
    return fmean(letter in letters for letter in outcomes.replace(" ", ""))


def change(before: str, after: str) -> str:
    paired = paired_change(*([share(question, RIGHT) for question in side.split()] for side in (before, after)))
    return f"{paired.before:.3f} to {paired.after:.3f}: {paired.value:+.3f} ({paired.interval})"


def sources_of_gain(before: str, after: str) -> list[str]:
    """Three parts that sum to the change. A newly readable answer counts as right as often as readable ones were."""
    readable_before, readable_after = (share(side, RIGHT + WRONG) for side in (before, after))
    right_before, right_after = share(before, RIGHT) / readable_before, share(after, RIGHT) / readable_after
    parts = [(share(before, kind) - share(after, kind)) * right_before for kind in (TRUNCATED, NO_ANSWER_LINE)]
    return [f"{part:+.3f}" for part in (*parts, readable_after * (right_after - right_before))]


def print_tables(rows: list[Row]) -> None:
    ends = {(row["set"], row["run"]): row for row in rows if int(row["step"]) in (0, STEPS[-1])}
    pairs = [(name, run, ends[name, "start"], ends[name, run]) for name in TEST_SETS for run in RUNS]
    for column in ("outcomes", "by_last_number"):
        print_table(("set", "run", column), [(*key, change(old[column], new[column])) for *key, old, new in pairs])
    print_table(
        ("set", "run", "from ending in time", "from the form", "the rest"),
        [(*key, *sources_of_gain(old["outcomes"], new["outcomes"])) for *key, old, new in pairs],
    )
    letters = (RIGHT, WRONG, TRUNCATED, NO_ANSWER_LINE)
    print_table(
        ("set", "run", "seconds", "right", "wrong", "truncated", "no answer line"),
        [
            (*key, row["seconds"], *(share(row["outcomes"], one) for one in letters))
            for key, row in sorted(ends.items())
        ],
    )


def draw(rows: list[Row]) -> None:
    figure = Figure(figsize=(7, 3.3), layout="constrained")
    axes = figure.subplots()
    styles = {"ours-42": "C0o-", "ours-43": "C0s--", "trl-42": "C1o-"}
    for run, style in styles.items():
        points = [row for row in rows if row["set"] == "mawps" and row["run"] in ("start", run)]
        ours, seed = RUNS[run]
        label = f"{'VLNormGRPOTrainer' if ours else 'GRPOTrainer'}, seed {seed}"
        axes.plot(
            [int(row["seconds"]) / 60 for row in points], [float(row["avg"]) for row in points], style, label=label
        )
    axes.set(xlabel=f"minutes of training on one CPU core ({STEPS[-1]} steps)", ylabel="share of correct responses")
    axes.set(title="SmolLM2-360M-Instruct on 128 held-out word problems", ylim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(loc="lower right")
    figure.savefig(FIGURE, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--collect", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.collect:
        collect(options.collect)
    with SCORES.open() as file:
        rows = list(csv.DictReader(file))
    print_tables(rows)
    draw(rows)


if __name__ == "__main__":
    main()
