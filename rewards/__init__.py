"""Verifiers for RL with verifiable rewards. They follow TRL's reward signature and import no torch."""

from .countdown import countdown_reward
from .labels import label_metrics, label_reward
from .math_answers import math_reward, uncheckable_golds

__all__ = ["countdown_reward", "label_metrics", "label_reward", "math_reward", "uncheckable_golds"]
