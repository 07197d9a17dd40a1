"""Keys of the YAML files that people have for `trl grpo` and for open-r1's grpo.py, as ours."""

from collections.abc import Mapping
from typing import Any

import trl.rewards

from ..errors import nearest
from .files import Unquoted

TRLS_REWARDS = [name for name in dir(trl.rewards) if not name.startswith("_") and callable(getattr(trl.rewards, name))]

_RENAMED = {"torch_dtype": "dtype", "warmup_ratio": "warmup_steps", "hub_model_revision": "hub_revision"}
_VARIABLES = {"wandb_project": "WANDB_PROJECT", "wandb_entity": "WANDB_ENTITY", "wandb_run_group": "WANDB_RUN_GROUP"}
# open-r1's name: TRL's function, and for each of its arguments open-r1's key and default.
_REWARDS: dict[str, tuple[str, dict[str, tuple[str, str]]]] = {
    "accuracy": ("accuracy_reward", {}),
    "cosine": ("get_cosine_scaled_reward", {
        "max_len": ("cosine_max_len", "1000"),
        "min_value_wrong": ("cosine_min_value_wrong", "0.0"), "max_value_wrong": ("cosine_max_value_wrong", "-0.5"),
        "min_value_correct": ("cosine_min_value_correct", "0.5"),
        "max_value_correct": ("cosine_max_value_correct", "1.0"),
    }),
    "repetition_penalty": ("get_repetition_penalty_reward", {
        "ngram_size": ("repetition_n_grams", "3"), "max_penalty": ("repetition_max_penalty", "-1.0"),
    }),
    "soft_overlong_punishment": ("get_soft_overlong_punishment", {
        "max_completion_len": ("max_completion_len", "16384"), "soft_punish_cache": ("soft_punish_cache", "4096"),
    }),
}  # fmt: skip
_NOT_HONOURED = {
    "benchmarks": "no benchmark is started after a run; name sets in `eval_datasets`",
    "overwrite_output_dir": "a run never overwrites another",
    "overwrite_hub_revision": "a run never overwrites another",
    "push_to_hub_revision": "checkpoints get no branches; see `hub_strategy`",
    "dataset_mixture": "write it as TRL's `datasets`",
}


def translated(written: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The values under our keys, and a line for each that cannot be honoured."""
    values, problems = dict(written), []
    values.pop("ignore_bias_buffers", None)  # `trl grpo` takes it, and does nothing with it
    for theirs, ours in _RENAMED.items():
        if theirs in values:
            values.setdefault(ours, values.pop(theirs))
    if variables := {name: values.pop(key) for key, name in _VARIABLES.items() if key in values}:
        values["env"] = variables | (values.get("env") or {})
    if column := values.pop("dataset_prompt_column", None):
        values = {"dataset_columns": {"prompt": column}, "chat_prompts": Unquoted("true"), **values}
    for key in _NOT_HONOURED.keys() & values.keys():
        if str(values.pop(key)).lower() not in ("false", "null", "none", "[]", ""):
            problems.append(f"`{key}` cannot be honoured: {_NOT_HONOURED[key]}.")
    if bare := [entry for entry in _listed(values.get("callbacks")) if _is_bare(entry)]:
        problems.append(f"`callbacks` takes dotted paths, like `module.Class`, and not {', '.join(bare)}.")
    if rewards := _listed(values.get("reward_funcs")):
        values["reward_funcs"] = rewards = [_reward(entry, values) for entry in rewards]
        for name in [entry for entry in rewards if _is_bare(entry) and entry not in TRLS_REWARDS]:
            near = nearest(name, TRLS_REWARDS, 0.8)
            problems.append(f"`reward_funcs` names `{name}`, which is no reward of TRL's; give a dotted path. {near}")
    for _, arguments in _REWARDS.values():
        for key, _ in arguments.values():
            values.pop(key, None)
    return values, sorted(problems)


def _listed(value: Any) -> list[Any]:
    """A text that spells a list, a mapping or nothing is left for values.py."""
    if isinstance(value, str):
        return [value] if value.isidentifier() and value.lower() not in ("none", "null") else []
    return value if isinstance(value, list) else []


def _is_bare(entry: Any) -> bool:
    return isinstance(entry, str) and entry.isidentifier()


def _reward(entry: Any, values: Mapping[str, Any]) -> Any:
    if not _is_bare(entry) or entry not in _REWARDS:
        return entry
    path, arguments = _REWARDS[entry]
    args = {name: values.get(key, Unquoted(default)) for name, (key, default) in arguments.items()}
    return {"path": path, "args": args} if args else path
