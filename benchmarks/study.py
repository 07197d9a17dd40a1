"""The study of docs/study.md.

    python benchmarks/study.py run FOLDER_WITH_TINYZERO_PARQUET OUTPUT_DIR  # run it again to go on after a stop
    python benchmarks/study.py repeat FOLDER_WITH_TINYZERO_PARQUET OTHER_DIR  # the repeat, see below
    python benchmarks/study.py collect OUTPUT_DIR  # finished runs into study_scores.csv
    python benchmarks/study.py draw  # the tables and plots, from that file

`run` also takes `--seed 4 --seeds 2`, for a part of the seeds, and `collect` adds to the file.

The deciding measure is the final Avg@8: VL Norm's less each other method's, paired by seed, at each learning rate
and with each method at the rate where its mean is highest. The 95% intervals hold for all nine together.

The repeat tests the largest gap at the methods' best rates on six new seeds: VL Norm's final Avg@8 less DAPO Norm's
at 1e-4, with a 95% interval from those seeds alone. It was planned after the main runs, and fixed before its own.
"""

import csv
import sys
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from vlnorm_trl.analysis import plots
from vlnorm_trl.analysis.methods import method_name
from vlnorm_trl.analysis.runs import Run, find_runs
from vlnorm_trl.analysis.summary import difference, spread, summarize_run
from vlnorm_trl.cli import main as vlnorm
from vlnorm_trl.publishing.curves import curve_of, figure_of
from vlnorm_trl.runs.console import print_table
from vlnorm_trl.runs.history import evaluations

# Fixed before the first run. The lower rate is the higher of 1e-4 and 3e-5 at which DAPO Norm, tried alone on seed
# 42, rose at every evaluation.
SETTINGS = """
    --config quickstart --methods dapo_norm vl_norm grpo_norm dr_grpo_norm --vary learning_rate 1e-4 3e-4
    --seed 0 --seeds 6 --generation_batch_size 128 --responses_per_step 32 --max_steps 120 --lr_scheduler_type constant
    --eval_steps 40 --max_eval_questions 96 --logging_steps 20 --save_steps 120 --save_only_model true
"""
FIRST_NEW_SEED = 6
REPEAT = f"--methods dapo_norm vl_norm --vary learning_rate 1e-4 --seed {FIRST_NEW_SEED}"
SCORES = Path(__file__).with_name("study_scores.csv")
IMAGES = Path(__file__).parents[1] / "docs/images"
RECIPE_KEYS, LOG_KEYS = ("aggregation", "learning_rate", "seed"), ("step", "eval_avg@8", "eval_completions/mean_length")
OURS = "VL Norm α=1"


def run(data: str, output: str, *overrides: str) -> None:
    files = ["--dataset_name", f"{data}/tinyzero_train.parquet", "--eval_datasets", f"{data}/tinyzero_test.parquet"]
    sys.exit(vlnorm(["compare", *SETTINGS.split(), *files, "--output_dir", output, *overrides]))


def repeat(data: str, output: str) -> None:
    run(data, output, *REPEAT.split())


def collect(output: str) -> None:
    lines = set(SCORES.read_text().splitlines()[1:] if SCORES.exists() else ())
    for one in find_runs([Path(output)]):
        for entry in evaluations(one.history) if one.finished else ():
            cells = [*(one.recipe[key] for key in RECIPE_KEYS), *(round(entry[key], 4) for key in LOG_KEYS)]
            lines.add(",".join(map(str, cells)))
    in_order = sorted(lines, key=lambda line: (line.split(",")[:3], int(line.split(",")[3])))
    SCORES.write_text("\n".join([",".join([*RECIPE_KEYS, *LOG_KEYS]), *in_order, ""]))


def read(of_the_repeat: bool = False) -> dict[str, dict[float, list[Run]]]:
    """By method and learning rate."""
    histories = defaultdict(list)
    for row in csv.DictReader(SCORES.read_text().splitlines()):
        histories[row["aggregation"], float(row["learning_rate"]), int(row["seed"])].append(
            {key: float(row[key]) for key in LOG_KEYS}
        )
    runs: dict[str, dict[float, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for key, history in sorted(histories.items()):
        recipe = dict(zip(RECIPE_KEYS, key, strict=True))
        if (key[2] >= FIRST_NEW_SEED) == of_the_repeat:
            runs[method_name(recipe)][key[1]].append(Run(Path(), recipe, list(history), finished=True))
    return runs


def draw() -> None:
    runs = read()
    figures = {
        name: {rate: [summarize_run(one, 8, None) for one in of] for rate, of in own.items()}
        for name, own in runs.items()
    }
    finals = {
        name: {rate: [one["final_avg"] for one in of] for rate, of in own.items()} for name, own in figures.items()
    }
    rates = sorted(runs[OURS])
    print_table(
        ("method", "rate", "runs", "final", "range", "best", "mean", "fell"),
        [
            [
                *(name, f"{rate:g}", len(of), "{mean:.3f} ± {sd:.3f}".format(**spread(finals[name][rate]))),
                f"{min(finals[name][rate]):.3f} to {max(finals[name][rate]):.3f}",
                *(fmean(one[key] for one in of) for key in ("best_avg", "mean_avg")),
                sum(one["fell"] for one in of),
            ]
            for name, own in figures.items()
            for rate, of in own.items()
        ],
    )
    best = {name: max(rates, key=lambda rate: fmean(own[rate])) for name, own in finals.items()}
    others, rows = [name for name in runs if name != OURS], []
    for name in others:
        pairs = [*((rate, rate) for rate in rates), (best[OURS], best[name])]
        gaps = (difference(figures[OURS][a], figures[name][b], len(others) * len(pairs), "final_avg") for a, b in pairs)
        rows.append([name, *(f"{gap['value']:+.3f} ± {gap['margin']:.3f}" for gap in gaps), f"{best[name]:g}"])
    print_table(
        ("VL Norm less", *(f"at {rate:g}" for rate in rates), f"at own best ({best[OURS]:g})", "its best"), rows
    )
    if again := read(of_the_repeat=True):
        ours, theirs = ([summarize_run(one, 8, None) for one in again[name][1e-4]] for name in (OURS, "DAPO Norm"))
        means = (fmean(one["final_avg"] for one in side) for side in (ours, theirs))
        gap = difference(ours, theirs, key="final_avg")
        print("The repeat: {:.3f} less {:.3f} is {value:+.3f} ± {margin:.3f}".format(*means, **gap))

    plots.score_against("learning rate", finals, "final Avg@8").savefig(IMAGES / "study_final.png", dpi=110)
    for rate in rates:
        lines = {
            name: [point for run in own[rate] for point in curve_of(run.history, "eval_avg@8")]
            for name, own in runs.items()
        }
        figure_of({f"Avg@8 at {rate:g}": lines}).savefig(IMAGES / f"study_{rate:g}.png", dpi=110)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["run"], ["repeat"], ["collect"], ["draw"]):
        sys.exit(__doc__)
    globals()[sys.argv[1]](*sys.argv[2:])
