"""The sentences that open the report of `vlnorm variance`: what was found, and which α to try."""

import math
from collections.abc import Mapping
from typing import Any

from .jackknife import BLOCKS, Interval

# A saving that rests on fewer solved responses than there are blocks has no interval that can be trusted.
MIN_CONTRASTS = BLOCKS
# Below this share of the variance, a saving is not worth a change of α.
NEGLIGIBLE_SAVING = 0.01

Result = Mapping[str, Any]  # what `variance.measure` returns


def findings(result: Result, responses: int) -> list[str]:
    """`responses` is the size of the whole sample."""
    if result["noise_exponent"] is None:
        return ["Response lengths do not vary enough within prompts to fit an exponent, or to choose α."]
    return [
        _noise_finding(result["noise_exponent"]),
        *_saving_findings(result),
        _advice(result, responses),
        *_reward_findings(result),
    ]


def has_enough_contrasts(result: Result) -> bool:
    return result["contrasts"] >= MIN_CONTRASTS


def suggested_alpha(result: Result) -> float | None:
    """The α with the least error in direction. If that cannot be told, the one that saves most, beyond noise."""
    if _direction_decides(result):
        return result["best_alpha"]
    savings = _deciding_savings(result)
    clear = {alpha: saving for alpha, saving in savings.items() if saving["low"] > NEGLIGIBLE_SAVING}
    if clear:
        return max(clear, key=lambda alpha: clear[alpha]["value"])
    if savings and all(saving["high"] < NEGLIGIBLE_SAVING for saving in savings.values()):
        return 0.0
    return None


def format_saving(saving: Interval) -> str:
    return f"{saving['value']:z.0%} ({saving['low']:z.0%} to {saving['high']:z.0%})"


def _format_exponent(exponent: Interval) -> str:
    return f"length to the power {exponent['value']:.2f} (95% interval {exponent['low']:.2f} to {exponent['high']:.2f})"


def _direction_decides(result: Result) -> bool:
    return has_enough_contrasts(result) and result["best_alpha"] is not None


def _savings(result: Result, key: str) -> dict[float, Interval]:
    """For each α above 0."""
    return {row["alpha"]: row[key] for row in result["methods"] if row["alpha"] and row[key]}


def _deciding_savings(result: Result) -> dict[float, Interval]:
    """Those with the real advantages are what training sees, so they decide once there are enough of them."""
    return _savings(result, "variance_saved" if has_enough_contrasts(result) else "noise_saved")


def _noise_finding(exponent: Interval) -> str:
    if exponent["low"] > 0:
        opening = "Gradient noise grows with length on this model. It goes as"
    elif exponent["high"] < 0:
        opening = "Gradient noise falls with length on this model. It goes as"
    else:
        opening = "This sample does not show whether gradient noise grows with length. The fit is"
    place = "inside" if exponent["low"] <= 1 <= exponent["high"] else "outside"
    return f"{opening} {_format_exponent(exponent)}. The paper assumes 1, which is {place} the interval."


def _saving_findings(result: Result) -> list[str]:
    openings = {"noise_saved": "Variance saved against α = 0, from gradient noise alone"}
    if has_enough_contrasts(result):
        openings["variance_saved"] = "Variance saved with the real advantages"
    sentences = []
    for key, opening in openings.items():
        listed = [f"{format_saving(saving)} at α = {alpha:g}" for alpha, saving in _savings(result, key).items()]
        if listed:
            sentences.append(f"{opening}: {', '.join(listed)}.")
    return sentences


def _advice(result: Result, responses: int) -> str:
    alpha = suggested_alpha(result)
    if alpha is None:
        return f"These {responses:,} responses cannot tell which α is best. {_size_for_a_saving(result, responses)}"
    if not _direction_decides(result):
        reason = _why_it_saves_most(result, alpha) if alpha else "No larger α saves variance."
        return f"Try α = {alpha:g}. {reason} {_what_is_known_of_bias(result, responses)}"
    advice = f"Try α = {alpha:g}. It gives the least error in the gradient's direction, counting variance and bias."
    if others := [f"{other:g}" for other in result["alphas_within_noise"] if other != alpha]:
        advice += f" Within noise of it: α = {', '.join(others)}."
    return advice


def _why_it_saves_most(result: Result, alpha: float) -> str:
    savings = _deciding_savings(result)
    low = savings[alpha]["low"]
    close = [f"{other:g}" for other, saving in savings.items() if other != alpha and saving["value"] >= low]
    if close:
        return f"It saves the most variance, and α = {' or '.join(close)} about as much."
    return "It saves the most variance."


def _size_for_a_saving(result: Result, responses: int) -> str:
    """An interval narrows with the square root of the sample's size."""
    savings = _deciding_savings(result).values()
    if not savings:
        return "Raise `--responses`."
    best = max(savings, key=lambda saving: saving["value"])
    margin = (best["high"] - best["low"]) / 2
    wanted_margin = max(abs(best["value"]) / 2, NEGLIGIBLE_SAVING)
    needed = responses * max(2.0, (margin / wanted_margin) ** 2)
    return f"That would take roughly {_round_count(needed):,}: raise `--responses` or `--prompts`."


def _what_is_known_of_bias(result: Result, responses: int) -> str:
    if not result["contrasts"]:
        return "Its bias is unknown, because no prompt's rewards vary. Try another checkpoint or easier prompts."
    if not has_enough_contrasts(result):
        needed = responses * MIN_CONTRASTS / result["contrasts"]
        return (
            f"Its bias is unknown, because the rewards single out only {result['contrasts']} of {responses:,} "
            f"responses. Measuring with the rewards would take at least {_round_count(needed):,}."
        )
    if not result["mean_gradient_resolved"]:
        return "Its bias is unknown, because the mean gradient is lost in its noise. Raise `--responses` to measure it."
    return "With bias counted too, the values of α are within noise of each other."


def _round_count(count: float) -> int:
    """Up to two significant digits."""
    step = 10 ** max(0, math.floor(math.log10(count)) - 1)
    return math.ceil(count / step) * step


def _reward_findings(result: Result) -> list[str]:
    sentences = []
    if exponent := result["advantage_exponent"]:
        sentences.append(f"The squared advantage A² goes as {_format_exponent(exponent)}. The paper assumes 0.")
    if exponent := result["exponent"]:
        sentences.append(f"The paper's squared deviation combines both. It goes as {_format_exponent(exponent)}.")
    if sentences and not has_enough_contrasts(result):
        sentences.append(
            f"The fits that use rewards rest on {result['contrasts']} of the responses, so their intervals may be "
            "too narrow."
        )
    return sentences
