"""The methods that `vlnorm compare` can train: the settings that make each, and its name."""

from collections.abc import Mapping
from typing import Any

PAPER_METHODS = {
    "grpo_norm": {"aggregation": "grpo", "scale_rewards": "group"},
    "dapo_norm": {"aggregation": "dapo", "scale_rewards": "group"},
    "dr_grpo_norm": {"aggregation": "dr_grpo", "scale_rewards": "group"},
    "dr_grpo": {"aggregation": "dr_grpo", "scale_rewards": "none"},
    "vl_norm": {"aggregation": "vl_norm", "scale_rewards": "group"},
}
METHODS = {
    **PAPER_METHODS,
    "prompt_mean": {"aggregation": "prompt_mean", "scale_rewards": "group"},
    "balanced": {"aggregation": "balanced", "scale_rewards": "group"},
}
_NAMES = {
    "grpo": "GRPO Norm",
    "dapo": "DAPO Norm",
    "dr_grpo": "Dr. GRPO Norm",
    "vl_norm": "VL Norm",
    "prompt_mean": "Prompt mean",
    "balanced": "Balanced",
}


def method_name(recipe: Mapping[str, Any]) -> str:
    aggregation = recipe.get("aggregation", "vl_norm")
    name = _NAMES.get(aggregation, str(aggregation))
    if aggregation == "dr_grpo" and recipe.get("scale_rewards") == "none":
        name = "Dr. GRPO"
    if aggregation == "vl_norm":
        name += f" α={recipe.get('vl_alpha', 1):g}"
    if recipe.get("dynamic_sampling"):
        name += " + dynamic sampling"
    return name
