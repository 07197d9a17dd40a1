"""The words, tables and figures of `vlnorm variance`."""

from dataclasses import asdict
from typing import Any

from . import plots
from .page import Report, Table
from .variance import BatchShape, Pool, measure, squared_deviations

_HEADER = ("method", "variance", "predicted", "CV", "predicted", "angle", "noise", "scale", "direction error")
_CAPTION = (
    "Variance and CV are those of one batch's gradient; each prediction is the paper's Table 1 with the measured V. "
    "Angle and scale set the mean gradient against the plain policy gradient over M; an angle below its noise is "
    "not told from 0, and ± is a 95% interval. The direction error is (variance + squared bias across the plain "
    "gradient) / squared length along it."
)


def variance_report(pool: Pool, shape: BatchShape, setting: dict[str, Any]) -> Report:
    result = measure(pool, shape)
    rows, exponent = result["methods"], result["exponent"]
    deviations = squared_deviations(pool, shape.scale_rewards)
    figures = {
        "deviation": (
            plots.deviation_against_length(pool.lengths.numpy(), deviations.numpy(), exponent and exponent["value"]),
            "Squared deviation of each response's gradient from its prompt's mean, against its length.",
        ),
        "variance": (plots.alpha_sweep(rows, "variance", "variance"), "Variance of a batch's gradient under VL Norm."),
    }
    if result["mean_gradient_resolved"]:
        figures["cv"] = (plots.alpha_sweep(rows, "cv", "CV"), "Noise per unit of mean gradient under VL Norm.")
    setting = setting | {"prompts with signal": int(deviations.any(1).sum())} | asdict(shape)
    return Report(
        kind="variance",
        title=f"Gradient variance of {setting['model']}",
        findings=[_exponent_finding(exponent), _alpha_finding(result, shape)],
        tables=[
            Table("Aggregations", _HEADER, [_cells(row) for row in rows], _CAPTION),
            Table("Setting", ("name", "value"), list(setting.items())),
        ],
        figures=figures,
        numbers={"setting": setting, **result, "lengths": pool.lengths.tolist(), "deviations": deviations.tolist()},
    )


def _cells(row: dict[str, Any]) -> list[str]:
    cells = [row["method"], f"{row['variance']:.3g}", f"{row['predicted_variance']:.3g}"]
    if "cv" not in row:
        return cells + ["–"] * 6
    return [
        *cells,
        *(f"{row[key]:.2f}" for key in ("cv", "predicted_cv")),
        *(f"{row[key]:.1f}°" for key in ("angle", "angle_noise")),
        f"{row['scale']:.2f} ± {row['scale_margin']:.2f}",
        f"{row['direction_error']:.2f}",
    ]


def _exponent_finding(exponent: dict[str, float] | None) -> str:
    if exponent is None:
        return "Response lengths do not vary enough to fit an exponent."
    verdict = "inside" if exponent["low"] <= 1 <= exponent["high"] else "outside"
    return (
        f"Squared deviation grows as length to the power {exponent['value']:.2f} (95% interval {exponent['low']:.2f} "
        f"to {exponent['high']:.2f}). The paper assumes 1, which is {verdict} the interval."
    )


def _alpha_finding(result: dict[str, Any], shape: BatchShape) -> str:
    size = f"At {shape.groups * shape.group_size} responses a batch"
    if not result["mean_gradient_resolved"]:
        return "The mean gradient is lost in its noise, so CV, bias and the best α cannot be told. Raise `--responses`."
    if result["best_alpha"] is None:
        return f"{size}, these measurements cannot tell which α is best."
    others = [f"{alpha:g}" for alpha in result["alphas_within_noise"] if alpha != result["best_alpha"]]
    close = f"; within noise of it: {', '.join(others)}" if others else ""
    return f"{size}, these measurements favour α = {result['best_alpha']:g}{close}."
