"""Draw the README's two pictures into docs/images.

Usage: python scripts/draw_readme_pictures.py
"""

import csv
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vlnorm_trl import aggregation_weights

ROOT = Path(__file__).parents[1]
NAMES = {"vl_norm": "VL Norm", "grpo": "GRPO", "dr_grpo": "Dr. GRPO", "dapo": "DAPO"}
COLORS = {"vl_norm": "#0072B2", "grpo": "#E69F00", "dr_grpo": "#4DB35B", "dapo": "#6A2C70"}
# Two methods that coincide are drawn as one line in both of their colours.
SOLID: dict[str, Any] = {"linewidth": 4, "solid_capstyle": "butt"}
DASHED: dict[str, Any] = {"linewidth": 4, "linestyle": (2.5, (2.5, 2.5))}
FIRST_SEED_OF_THE_REPEAT, LAST_STEP = 6, 120


def draw_weights() -> Figure:
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    within, between = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})

    lengths = torch.arange(100, 1001, 10)
    for mode, style in {"vl_norm": SOLID, "grpo": DASHED, "dr_grpo": SOLID, "dapo": DASHED}.items():
        weights = aggregation_weights(lengths, mode)
        within.plot(lengths, weights / weights.mean(), color=COLORS[mode], **style)
    label(within, ["vl_norm", "grpo"], "long, noisy responses count less", 190, 3.0)
    label(within, ["dr_grpo", "dapo"], "every token counts the same", 520, 1.5)
    within.set(xlabel="length of the response, in tokens", ylabel="weight on its tokens (mean = 1)", ylim=(0, 4.1))
    style_axes(within, "Within one batch")

    batches = [lengths * stretch for stretch in torch.linspace(0.4, 2, 50)]
    mean_lengths = [batch.mean() for batch in batches]
    for mode, style in {"vl_norm": SOLID, "dr_grpo": DASHED, "grpo": SOLID, "dapo": DASHED}.items():
        totals = torch.stack([aggregation_weights(batch, mode).sum() for batch in batches])
        between.plot(mean_lengths, totals / totals[0], color=COLORS[mode], **style)
    label(between, ["vl_norm", "dr_grpo"], "the gradient keeps its scale", 600, 1.16)
    label(between, ["grpo", "dapo"], "its scale drifts with length", 600, 0.5)
    between.set(xlabel="mean length of the batch, in tokens", ylabel="sum of the weights (start = 1)", ylim=(0, 1.3))
    style_axes(between, "From batch to batch, as responses grow longer")
    return figure


def label(axes: Axes, modes: list[str], remark: str, x: float, y: float) -> None:
    """Name two lines in their colours, with a remark below."""
    bold: dict[str, Any] = {"fontweight": "bold", "fontsize": 11}
    first = axes.text(x, y, NAMES[modes[0]], color=COLORS[modes[0]], va="bottom", **bold)
    word = axes.annotate(" and ", (1, 0), xycoords=first, va="bottom", fontsize=11)
    axes.annotate(NAMES[modes[1]], (1, 0), xycoords=word, color=COLORS[modes[1]], va="bottom", **bold)
    axes.annotate(remark, (0, -0.15), xycoords=first, va="top", color="0.25")


def style_axes(axes: Axes, title: str) -> None:
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold", pad=10)
    axes.spines[["top", "right"]].set_visible(False)


def final_scores() -> dict[str, dict[str, list[float]]]:
    """The study's last Avg@8 of each run, by experiment and then by aggregation."""
    titles = {
        (1e-4, False): "Learning rate 1e-4",
        (1e-4, True): "1e-4, new seeds",
        (3e-4, False): "Learning rate 3e-4, too high",
    }
    scores: dict[str, dict[str, list[float]]] = {title: defaultdict(list) for title in titles.values()}
    for row in csv.DictReader((ROOT / "benchmarks/study_scores.csv").read_text().splitlines()):
        if int(row["step"]) == LAST_STEP:
            experiment = float(row["learning_rate"]), int(row["seed"]) >= FIRST_SEED_OF_THE_REPEAT
            scores[titles[experiment]][row["aggregation"]].append(float(row["eval_avg@8"]))
    return scores


def draw_study() -> Figure:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    experiments = final_scores()
    panels = figure.subplots(1, 3, sharey=True, width_ratios=[len(scores) + 0.5 for scores in experiments.values()])
    for axes, (title, scores) in zip(panels, experiments.items(), strict=True):
        modes = [mode for mode in NAMES if mode in scores]
        for place, mode in enumerate(modes):
            mean = fmean(scores[mode])
            axes.plot([place] * len(scores[mode]), scores[mode], "o", color=COLORS[mode], alpha=0.4, markersize=5)
            axes.hlines(mean, place - 0.17, place + 0.17, color=COLORS[mode], linewidth=3)
            axes.text(place + 0.21, mean, f"{mean:.3f}", va="center")
        axes.set_xticks(range(len(modes)), [NAMES[mode] for mode in modes])
        axes.set_xlim(-0.4, len(modes) - 0.25)
        style_axes(axes, title)
    panels[0].set(ylabel="final Avg@8", ylim=(0.05, 0.45))
    return figure


if __name__ == "__main__":
    draw_weights().savefig(ROOT / "docs/images/weights_by_length.png", dpi=130)
    draw_study().savefig(ROOT / "docs/images/study_summary.png", dpi=130)
