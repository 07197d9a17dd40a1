"""The picture of a run's curves: reward, Avg@k, response length and entropy."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from ..runs.history import Entry, eval_samples, evaluations

CURVES_FILE = "curves.png"
SMOOTHED_FROM_POINTS = 30  # a longer curve is drawn faintly, under its moving average

Curve = list[tuple[int, float]]  # (step, value)
Panels = dict[str, dict[str, Curve]]  # from a panel's title, to its curves by label


def panels_of(history: Sequence[Entry]) -> Panels:
    """The curves in a Trainer's log history. Those that the run did not log are left out."""
    k = eval_samples(history)
    scored = evaluations(history)
    set_names = evaluation_sets(scored[-1]) if scored else []
    # Dynamic sampling trains on groups that are partly solved, so their reward says little about progress.
    reward = _curve(history, "dynamic_sampling/reward_before_filter", "reward")
    panels = {
        "Reward on training prompts": {"training": reward},
        f"Avg@{k} on evaluation questions": {name: _curve(history, f"eval_{name}_avg@{k}") for name in set_names}
        or {"evaluation": _curve(history, f"eval_avg@{k}")},
        "Response length, in tokens": {
            "training": _curve(history, "completions/mean_length"),
            "evaluation": _curve(history, "eval_completions/mean_length"),
        },
        "Entropy per token": {"training": _curve(history, "entropy")},
    }
    logged = {title: {label: curve for label, curve in curves.items() if curve} for title, curves in panels.items()}
    return {title: curves for title, curves in logged.items() if curves}


def evaluation_sets(entry: Entry) -> list[str]:
    """The names of the sets in an evaluation's log entry. A run with one unnamed set has none."""
    return [match[1] for key in entry if (match := re.fullmatch("eval_(.+)_questions", key))]


def _curve(history: Sequence[Entry], *keys: str) -> Curve:
    """At each step, the value of the first of `keys` that was logged."""
    by_step = {}
    for entry in history:
        value = next((entry[key] for key in keys if key in entry), None)
        if isinstance(value, int | float) and math.isfinite(value):
            by_step[entry["step"]] = value
    return sorted(by_step.items())


def draw(panels: Panels, path: Path) -> None:
    # Imported here because it takes half a second. A bare `Figure` needs no display, and leaves pyplot's state alone.
    from matplotlib.figure import Figure

    rows, columns = (2, 2) if len(panels) == 4 else (1, len(panels))
    figure = Figure(figsize=(4.8 * columns, 3.1 * rows), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(rows, columns, squeeze=False).flat, panels.items(), strict=True):
        _draw_panel(axes, title, curves)

    staging = path.with_name(f"_{path.name}.tmp")
    try:
        figure.savefig(staging, format="png", dpi=110)
        staging.replace(path)
    finally:
        staging.unlink(missing_ok=True)


def _draw_panel(axes: Any, title: str, curves: dict[str, Curve]) -> None:
    lines = []
    for number, (label, curve) in enumerate(curves.items()):
        steps, values = zip(*curve, strict=True)
        color = {"training": "C0", "evaluation": "C1"}.get(label, f"C{number + 2}")
        if len(curve) < SMOOTHED_FROM_POINTS:
            lines += axes.plot(steps, values, color=color, marker="o", markersize=3.5)
        else:
            axes.plot(steps, values, color=color, alpha=0.25, linewidth=1)
            lines += axes.plot(steps, _moving_average(values), color=color)

    axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    axes.set_xlabel("optimizer step")
    axes.locator_params(axis="x", integer=True, nbins=6, min_n_ticks=1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if list(curves) not in (["training"], ["evaluation"]):
        for text in axes.legend(lines, [label[:40] for label in curves], fontsize="small").get_texts():
            text.set_parse_math(False)  # a set's name may hold `$`


def _moving_average(values: Sequence[float]) -> list[float]:
    """Over a centred window that spans a tenth of the curve."""
    reach = len(values) // 20
    return [fmean(values[max(0, index - reach) : index + reach + 1]) for index in range(len(values))]
