"""The tables and figures of `vlnorm variance`."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

from matplotlib.figure import Figure

from ..errors import RunError
from . import plots
from .page import Report, Table
from .variance import BatchShape, SampledResponses, measure
from .variance_findings import Result, findings, format_saving, has_enough_contrasts, suggested_alpha

Row = Mapping[str, Any]

# The title of each column, the key that it needs in a row, and how it is written.
_COLUMNS: list[tuple[str, str, Callable[[Row], str]]] = [
    ("method", "method", lambda row: row["method"]),
    ("saved, noise alone", "noise_saved", lambda row: format_saving(row["noise_saved"])),
    ("saved, with advantages", "variance_saved", lambda row: format_saving(row["variance_saved"])),
    ("variance", "variance", lambda row: f"{row['variance']:.3g}"),
    ("predicted", "predicted_variance", lambda row: f"{row['predicted_variance']:.3g}"),
    ("CV", "cv", lambda row: f"{row['cv']:.2f}"),
    ("predicted CV", "predicted_cv", lambda row: f"{row['predicted_cv']:.2f}"),
    ("angle", "angle", lambda row: f"{row['angle']:.1f}°"),
    ("angle noise", "angle_noise", lambda row: f"{row['angle_noise']:.1f}°"),
    ("scale", "scale", lambda row: f"{row['scale']:.2f} ± {row['scale_margin']:.2f}"),
    ("direction error", "direction_error", lambda row: f"{row['direction_error']:.2f}"),
]
# What the caption says if a column is shown.
_EXPLANATIONS = {
    "noise_saved": (
        "A saving is the share of a batch gradient's variance that a method removes, against equal weights of the same "
        "total. Its 95% interval is in brackets. With noise alone, every advantage is taken as ±1 at random."
    ),
    "variance": "Variance is that of one batch's gradient. The prediction is the paper's Table 1 with the measured V.",
    "cv": (
        "CV is the gradient's standard deviation over the norm of its mean. Angle and scale compare the mean gradient "
        "with the plain policy gradient over M. An angle below its noise cannot be told from 0, and ± is a 95% "
        "interval. The direction error is (variance + squared bias across the plain gradient) / squared length "
        "along it."
    ),
}


def variance_report(sample: SampledResponses, shape: BatchShape, setting: dict[str, Any]) -> Report:
    if not sample.lengths.any():
        raise RunError("Every response was truncated and masked. Raise `max_completion_length`.")
    if not sample.gradient_noise().any():
        raise RunError("Every gradient is 0 on the chosen parameters. Give `--parameters` others.")
    result = measure(sample, shape)
    deviations = sample.squared_deviations(shape.scale_rewards)
    setting = setting | {"prompts with signal": int(deviations.any(1).sum())} | asdict(shape)
    return Report(
        kind="variance",
        title=f"Gradient variance of {setting['model']}",
        findings=findings(result),
        tables=[
            _exponents_table(result),
            _methods_table(result),
            Table("Setting", ("name", "value"), list(setting.items())),
        ],
        printed_tables=2,
        figures=_length_figures(sample, shape, result) | _alpha_figures(result),
        numbers={
            "setting": setting,
            **result,
            "suggested_alpha": suggested_alpha(result),
            "lengths": sample.lengths.tolist(),
            "rewards": sample.rewards.tolist(),
            "gradient_noise": sample.gradient_noise().tolist(),
            "deviations": deviations.tolist(),
        },
    )


def _exponents_table(result: Result) -> Table:
    quantities = [
        ("gradient noise", result["noise_exponent"], 1),
        ("the squared advantage", result["advantage_exponent"], 0),
        ("the squared deviation", result["exponent"], 1),
    ]
    rows = [
        [name, "power {value:.2f} ({low:.2f} to {high:.2f})".format(**fit) if fit else "unknown", assumed]
        for name, fit, assumed in quantities
    ]
    return Table("Growth with length", ("quantity", "measured", "the paper assumes"), rows)


def _methods_table(result: Result) -> Table:
    """A column that has nothing to say is left out."""
    rows = result["methods"]
    shown = {key for _, key, _ in _COLUMNS if all(row.get(key) is not None for row in rows)}
    if not has_enough_contrasts(result):
        shown.discard("variance_saved")
    if not result["token_variance"]:
        shown -= {"variance", "predicted_variance"}
    header = [title for title, key, _ in _COLUMNS if key in shown]
    cells = [[write(row) for _, key, write in _COLUMNS if key in shown] for row in rows]
    caption = " ".join(text for key, text in _EXPLANATIONS.items() if key in shown)
    return Table("Aggregations", header, cells, caption)


def _length_figures(sample: SampledResponses, shape: BatchShape, result: Result) -> dict[str, tuple[Figure, str]]:
    lengths = sample.lengths.numpy()
    noise = sample.gradient_noise().numpy()
    figures = {
        "noise": (
            plots.against_length(lengths, noise, "gradient noise ‖∇ Σ log π‖²", result["noise_exponent"], assumed=1),
            "Each response's gradient noise against its length. It needs no reward.",
        )
    }
    if result["contrasts"]:
        squared_advantages = sample.advantages(shape.scale_rewards).square().numpy()
        deviations = sample.squared_deviations(shape.scale_rewards).numpy()
        figures["advantage"] = (
            plots.against_length(lengths, squared_advantages, "A²", result["advantage_exponent"], assumed=0),
            "Each response's squared advantage against its length.",
        )
        figures["deviation"] = (
            plots.against_length(lengths, deviations, "squared deviation", result["exponent"], assumed=1),
            "Squared deviation of each response's gradient from its prompt's mean, against its length.",
        )
    return figures


def _alpha_figures(result: Result) -> dict[str, tuple[Figure, str]]:
    rows, figures = result["methods"], {}
    if result["token_variance"]:
        caption = "Variance of a batch's gradient under VL Norm."
        figures["variance"] = (plots.alpha_sweep(rows, "variance", "variance"), caption)
    if result["mean_gradient_resolved"]:
        figures["cv"] = (plots.alpha_sweep(rows, "cv", "CV"), "Noise per unit of mean gradient under VL Norm.")
    return figures
