"""The figures of the reports."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter


def _axes(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return figure, axes


def before_and_after(scores: Mapping[str, tuple[float, float]], label: str) -> Figure:
    """A pair of bars for each name, from the top down."""
    figure, axes = _axes(label, "")
    figure.set_figheight(1.2 + 0.42 * len(scores))
    places = np.arange(len(scores))
    for side, (name, color) in enumerate({"before": "0.65", "after": "C0"}.items()):
        bars = axes.barh(
            places + 0.4 * side - 0.2, [pair[side] for pair in scores.values()], 0.4, color=color, label=name
        )
        axes.bar_label(bars, fmt="%.2f", padding=2, fontsize="small")
    axes.set_yticks(places, [name[:30] for name in scores], parse_math=False)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.grid(False, axis="y")
    figure.legend(loc="outside upper right", ncols=2, fontsize="small", frameon=False)
    return figure


def score_against(key: str, scores: Mapping[str, Mapping[Any, Sequence[float]]], label: str) -> Figure:
    """From method to the value of `key` to the runs' scores: a dot for each run, and a line through the means."""
    figure, axes = _axes(key, label)
    values = list(dict.fromkeys(value for by_value in scores.values() for value in by_value))
    if all(isinstance(value, int | float) for value in values):
        values.sort()
    for number, (name, by_value) in enumerate(scores.items()):
        shift = 0.05 * (number - (len(scores) - 1) / 2)
        places = {values.index(value) + shift: by_value[value] for value in values if value in by_value}
        axes.plot(list(places), [np.mean(runs) for runs in places.values()], f"C{number}s-", label=name[:60])
        for place, runs in places.items():
            axes.plot([place] * len(runs), runs, f"C{number}.", alpha=0.4)
    axes.set_xticks(range(len(values)), [str(value)[:30] for value in values], parse_math=False)
    for text in axes.legend(fontsize="small").get_texts():
        text.set_parse_math(False)
    return figure


def against_length(
    lengths: np.ndarray, values: np.ndarray, label: str, fit: Mapping[str, float] | None, assumed: float
) -> Figure:
    """Each response's value against its length, with the fitted power law and the one that the paper assumes.

    `lengths` and `values` have shape (prompts, responses).
    """
    figure, axes = _axes("response length (tokens)", f"{label}\n(prompts on a common scale)")
    x, y = _on_a_common_scale(lengths, values, fit["value"] if fit else 0.0)
    axes.loglog(x[y > 0], y[y > 0], ".", alpha=0.3, markersize=4, label="a response")
    bins = np.array_split(np.argsort(x), min(8, len(x)))
    axes.plot([x[b].mean() for b in bins], [y[b].mean() for b in bins], "ko", label="mean of an eighth of them")

    def draw_power_law(exponent: float, style: str, name: str) -> None:
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, np.mean(y / x**exponent) * ends**exponent, style, label=name)

    if fit:
        name = f"fitted exponent: {fit['value']:.2f} (95% interval {fit['low']:.2f} to {fit['high']:.2f})"
        draw_power_law(fit["value"], "C1-", name)
    draw_power_law(assumed, "k:", f"the paper's assumption: {assumed:g}")
    axes.xaxis.set_major_formatter(LogFormatter())
    axes.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    axes.legend(fontsize="small")
    return figure


def _on_a_common_scale(lengths: np.ndarray, values: np.ndarray, exponent: float) -> tuple[np.ndarray, np.ndarray]:
    """The fit gives each prompt a factor of its own. This replaces them all by their geometric mean."""
    prompts = []
    for prompt_lengths, prompt_values in zip(lengths.astype(float), values, strict=True):
        unmasked = prompt_lengths > 0
        if prompt_values[unmasked].any():
            prompts.append((prompt_lengths[unmasked], prompt_values[unmasked]))
    factors = np.array([np.mean(y / x**exponent) for x, y in prompts])
    common_factor = np.exp(np.log(factors).mean())
    rescaled = [y * common_factor / factor for (_, y), factor in zip(prompts, factors, strict=True)]
    return np.concatenate([x for x, _ in prompts]), np.concatenate(rescaled)


def alpha_sweep(rows: Sequence[Mapping[str, Any]], key: str, label: str) -> Figure:
    figure, axes = _axes("α", label)
    sweep = [row for row in rows if row["alpha"] is not None]
    for name, style, column in (("measured", "C0o-", key), ("the paper's Table 1", "k:", f"predicted_{key}")):
        axes.plot([row["alpha"] for row in sweep], [row[column] for row in sweep], style, label=name)
    axes.set_ylim(bottom=0)
    axes.legend(fontsize="small")
    return figure
