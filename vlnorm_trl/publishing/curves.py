"""Curves by optimizer step: of one run for its card, and of several for a report."""

import math
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from statistics import fmean
from typing import Any

from ..runs.history import Entry, eval_samples, evaluation_sets, evaluations, group_keys, users_keys

CURVES_FILE = "curves.png"
SMOOTHED_FROM_POINTS = 30  # a longer curve is drawn faintly, under its moving average

MOST_CURVES = 10  # in a panel, which is as many as have a colour of their own

Curve = list[tuple[int, float]]  # (step, value). Several runs give several values for a step
Panels = dict[str, dict[str, Curve]]  # from a panel's title, to its curves by label


def panels_of(history: Sequence[Entry]) -> Panels:
    """The curves in a Trainer's log history. Those that the run did not log are left out."""
    k = eval_samples(history)
    scored = evaluations(history)
    last = scored[-1] if scored else {}
    set_names = evaluation_sets(last)
    # Dynamic sampling trains on groups that are partly solved, so their reward says little about progress.
    reward = curve_of(history, "dynamic_sampling/reward_before_filter", "reward")
    panels = {
        "Reward on training prompts": {"training": reward},
        f"Avg@{k} on evaluation questions": {name: curve_of(history, f"eval_{name}_avg@{k}") for name in set_names}
        or {"evaluation": curve_of(history, f"eval_avg@{k}")},
        f"Avg@{k} of each group": {name: curve_of(history, key) for name, key in group_keys(last).items()},
        "Your metrics": {key.removeprefix("eval_"): curve_of(history, key) for key in users_keys(last)},
        "Response length, in tokens": {
            "training": curve_of(history, "completions/mean_length"),
            "evaluation": curve_of(history, "eval_completions/mean_length"),
        },
        "Entropy per token": {"training": curve_of(history, "entropy")},
    }
    logged = {title: {label: curve for label, curve in curves.items() if curve} for title, curves in panels.items()}
    return {title: curves for title, curves in logged.items() if curves}


def curve_of(history: Sequence[Entry], *keys: str) -> Curve:
    """At each step, the value of the first of `keys` that was logged."""
    by_step = {}
    for entry in history:
        value = next((entry[key] for key in keys if key in entry), None)
        if isinstance(value, int | float) and math.isfinite(value):
            by_step[entry["step"]] = value
    return sorted(by_step.items())


def figure_of(panels: Panels) -> Any:
    # Imported here because it takes half a second. A bare `Figure` needs no display, and leaves pyplot's state alone.
    from matplotlib.figure import Figure

    columns = len(panels) if len(panels) < 4 else 2
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(4.8 * columns, 3.1 * rows), layout="constrained")
    for place, (title, curves) in enumerate(panels.items(), start=1):
        _draw_panel(figure.add_subplot(rows, columns, place), title, curves)
    return figure


def draw(panels: Panels, path: Path) -> None:
    figure = figure_of(panels)
    staging = path.with_name(f"_{path.name}.tmp")
    try:
        figure.savefig(staging, format="png", dpi=110)
        staging.replace(path)
    finally:
        staging.unlink(missing_ok=True)


def _draw_panel(axes: Any, title: str, curves: dict[str, Curve]) -> None:
    if len(curves) > MOST_CURVES:
        title += f": the first {MOST_CURVES}"
        curves = dict(list(curves.items())[:MOST_CURVES])
    lines = []
    for number, (label, curve) in enumerate(curves.items()):
        by_step = {step: [value for _, value in points] for step, points in groupby(sorted(curve), itemgetter(0))}
        steps, means = list(by_step), list(map(fmean, by_step.values()))
        color = {"training": "C0", "evaluation": "C1"}.get(label, f"C{number}")
        lowest, highest = (list(map(extreme, by_step.values())) for extreme in (min, max))
        axes.fill_between(steps, lowest, highest, color=color, alpha=0.12, linewidth=0)
        if len(steps) < SMOOTHED_FROM_POINTS:
            lines += axes.plot(steps, means, color=color, marker="o", markersize=3.5)
        else:
            axes.plot(steps, means, color=color, alpha=0.25, linewidth=1)
            lines += axes.plot(steps, _moving_average(means), color=color)

    axes.set_title(title, loc="left", fontsize="medium", fontweight="bold", parse_math=False)
    axes.set_xlabel("optimizer step")
    axes.locator_params(axis="x", integer=True, nbins=6, min_n_ticks=1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if list(curves) not in (["training"], ["evaluation"]):
        for text in axes.legend(lines, [label[:60] for label in curves], fontsize="small").get_texts():
            text.set_parse_math(False)  # a set's name may hold `$`


def _moving_average(values: Sequence[float]) -> list[float]:
    """Over a centred window that spans a tenth of the curve."""
    reach = len(values) // 20
    return [fmean(values[max(0, index - reach) : index + reach + 1]) for index in range(len(values))]
