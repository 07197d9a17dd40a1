"""Scripted rewards that several tests share, and what they should give."""

import re
from pathlib import Path

from harness import questions

# The class is the manual's own.
_MANUAL = (Path(__file__).parents[2] / "docs/subclassing.md").read_text("utf-8")
_names = {}
exec(re.search(r"```python\n([^`]*class LeaveOneOutTrainer[^`]*)```", _MANUAL)[1], _names)
LeaveOneOutTrainer = _names["LeaveOneOutTrainer"]

# Prompts 1, 4 and 6 are informative.
ONLY_SOME = {"rewards": [[0] * 4, [1, 0, 0, 0], [1] * 4, [0] * 4, [0, 1, 1, 0], [1] * 4, [1, 1, 1, 0], [0] * 4]}
KEPT = (1, 4, 6)

# Solved 2, 1, 4 and 0 times of 4, in turn.
SCRIPT = {"rewards": [[1, 0, 0, 1], [0, 1, 0, 0], [1, 1, 1, 1], [0, 0, 0, 0]]}
SETS = {"a": questions(5), "b": questions(2)}
EXPECTED = {
    "eval_a_avg@4": 9 / 20,
    "eval_a_pass@4": 4 / 5,
    "eval_a_pass@2": (5 / 6 + 1 / 2 + 1 + 0 + 5 / 6) / 5,
    "eval_b_avg@4": 3 / 8,
    "eval_avg@4": 12 / 28,
    "eval_mean_avg@4": (9 / 20 + 3 / 8) / 2,
    "eval_pass@4": 6 / 7,
    "eval_a_reward": 9 / 20,
}
