"""The verdict of `vlnorm variance`: which α to try."""

from collections.abc import Mapping
from typing import Any

from .jackknife import BLOCKS, Interval

# A saving that rests on fewer solved responses than there are blocks has no interval that can be trusted.
MIN_CONTRASTS = BLOCKS
# Below this share of the variance, a saving is not worth a change of α.
NEGLIGIBLE_SAVING = 0.01

Result = Mapping[str, Any]  # what `variance.measure` returns


def findings(result: Result) -> list[str]:
    alpha = suggested_alpha(result)
    if result["noise_exponent"] is None:
        verdict = "Response lengths do not vary enough within prompts to choose α."
    elif alpha is None:
        verdict = "This sample cannot tell which α is best, so raise `--responses` or `--prompts`."
    elif _direction_decides(result):
        verdict = f"Try α = {alpha:g}, which gives the least error in the gradient's direction."
    else:
        verdict = f"Try α = {alpha:g}, going by variance alone: this sample cannot tell the bias."
    return [verdict, "docs/analysis.md says how to read the table."]


def has_enough_contrasts(result: Result) -> bool:
    return result["contrasts"] >= MIN_CONTRASTS


def suggested_alpha(result: Result) -> float | None:
    """The α with the least error in direction. If that cannot be told, the one that saves most, beyond noise."""
    if _direction_decides(result):
        return result["best_alpha"]
    # Savings with the real advantages are what training sees, so they decide once there are enough of them.
    key = "variance_saved" if has_enough_contrasts(result) else "noise_saved"
    savings = {row["alpha"]: row[key] for row in result["methods"] if row["alpha"] and row[key]}
    clear = {alpha: saving for alpha, saving in savings.items() if saving["low"] > NEGLIGIBLE_SAVING}
    if clear:
        return max(clear, key=lambda alpha: clear[alpha]["value"])
    if savings and all(saving["high"] < NEGLIGIBLE_SAVING for saving in savings.values()):
        return 0.0
    return None


def format_saving(saving: Interval) -> str:
    return f"{saving['value']:z.0%} ({saving['low']:z.0%} to {saving['high']:z.0%})"


def _direction_decides(result: Result) -> bool:
    return has_enough_contrasts(result) and result["best_alpha"] is not None
