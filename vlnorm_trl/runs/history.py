"""Read scores out of a Trainer's log history."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

Entry = Mapping[str, Any]

_BUILT_IN = (
    r"(avg|pass)@\d+|(clip_ratio|completions|groups|rewards|sampling|tools|vespo|weights)/.*|(aux_|policy_)?loss|kl"
    r"|entropy|cispo_clip_ratio|reward|reward_std|frac_reward_zero_std|questions|num_tokens|runtime|\w+_per_second"
    r"|model_preparation_time"
)


def eval_samples(history: Sequence[Entry]) -> int | None:
    """The k of the latest evaluation's Avg@k."""
    found = (re.fullmatch(r"eval_avg@(\d+)", key) for entry in reversed(history) for key in entry)
    return next((int(match[1]) for match in found if match), None)


def evaluations(history: Sequence[Entry]) -> list[Entry]:
    key = f"eval_avg@{eval_samples(history)}"
    return [entry for entry in history if key in entry]


def headline_keys(entry: Entry) -> list[str]:
    """Avg@k and Pass@k at the full k: of each set, and over the sets."""
    return [key for key in entry if re.fullmatch(f"eval_(.*_)?(avg|pass)@{eval_samples([entry])}", key)]


def evaluation_sets(entry: Entry) -> list[str]:
    """The names of the sets in an evaluation's log entry. A run with one unnamed set has none."""
    found = (re.fullmatch("eval_(.+)_questions", key) for key in entry)
    return [match[1] for match in found if match and f"eval_{match[1]}_runtime" in entry]


def group_keys(entry: Entry) -> dict[str, str]:
    """For each value of the column `eval_group_by`, the key of its Avg@k over all sets."""
    return {match[1]: key for key in entry if (match := re.fullmatch(r"eval_groups/(.*)/avg@\d+", key))}


def users_keys(entry: Entry) -> list[str]:
    """The metrics of an evaluation that neither TRL nor this package has named, such as those of `compute_metrics`."""
    of_a_set = "".join(f"{re.escape(name)}_|" for name in evaluation_sets(entry))
    is_built_in = re.compile(f"eval_({of_a_set}mean_|)({_BUILT_IN})").fullmatch
    return [key for key in entry if key.startswith("eval_") and not is_built_in(key) and "eval_questions" in entry]
