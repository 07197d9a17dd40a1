"""A recipe that lies in a model's folder may be a stranger's, so it runs no code of its choosing.

A run's own recipe is known again by a record outside the folder, which training leaves for its user.
"""

import ast
import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from huggingface_hub import constants

from ..errors import InputError
from ..ranks import logger
from .foreign import TRLS_REWARDS
from .task_settings import path_of

CODE_KEYS = ("trainer_class", "callbacks", "tools", "environment_factory", "rollout_func", "reward_funcs")
_VERIFIERS = ("vlnorm_rewards.countdown_reward", "vlnorm_rewards.math_reward")
_ATTENTION = (None, "eager", "sdpa", "flex_attention", "flash_attention_2", "flash_attention_3")  # others are Hub code
# Libraries load code by some of their options, so only those known not to are passed on.
_HARMLESS_OPTIONS = {
    "model_init_kwargs": {"dtype", "device_map", "revision", "max_memory", "use_cache"},
    "vllm_engine_kwargs": {
        "enforce_eager", "kv_cache_dtype", "dtype", "max_num_seqs", "max_num_batched_tokens", "max_model_len",
        "gpu_memory_utilization", "enable_prefix_caching", "enable_chunked_prefill",
    },
}  # fmt: skip
_LOADS_CODE_IN_GENERATION = {"custom_generate", "trust_remote_code", "logits_processors", "extra_args"}
_DROPPED = ("env", "code_folders", "deepspeed", "log_completions_hub_repo", "torch_compile_backend")
_RECORDED = (*CODE_KEYS, *_HARMLESS_OPTIONS, "generation_kwargs", "attn_implementation", "trust_remote_code", *_DROPPED)


def names_own_code(values: Mapping[str, Any]) -> bool:
    return any(values.get(key) for key in CODE_KEYS[:-1]) or not all(map(_is_shipped, values.get("reward_funcs") or ()))


def remember(values: Mapping[str, Any]) -> None:
    """`values` are those that the run's folder holds."""
    with suppress(OSError):  # without the record, a later command asks for `--trust_remote_code`
        _record(values).parent.mkdir(parents=True, exist_ok=True)
        _record(values).touch()


def is_a_models(recipe: Path) -> bool:
    marks = ("adapter_config.json", "checkpoint-*", "*.safetensors", "pytorch_model*.bin")
    return recipe.name == "recipe.yaml" and any(any(recipe.parent.glob(mark)) for mark in marks)


def screened(stored: Mapping[str, Any], users: Mapping[str, Any], recipe: Path) -> dict[str, Any]:
    """What may be used of a model's recipe, under the values that the user has given."""
    record = _record(stored)
    is_own = record.exists() and (not hasattr(os, "getuid") or record.stat().st_uid == os.getuid())
    if is_own or users.get("trust_remote_code"):
        return {**stored, **users}
    values = {key: value for key, value in stored.items() if key not in users}
    folder = recipe.parent
    refused = [key for key in (*CODE_KEYS[:-1], "trust_remote_code") if values.get(key)]
    refused += [key for key, known in _HARMLESS_OPTIONS.items() if {*(values.get(key) or ())} - known]
    refused += [
        f"generation_kwargs.{key}" for key in _LOADS_CODE_IN_GENERATION & {*(values.get("generation_kwargs") or ())}
    ]
    refused += ["attn_implementation"] if values.get("attn_implementation") not in _ATTENTION else []
    rewards = [entry for entry in values.get("reward_funcs") or () if not _is_shipped(entry)]
    refused += [f"reward_funcs: {path_of(entry):.80}" for entry in rewards if not _is_the_users_reward(entry, folder)]
    if refused:
        raise InputError(
            f"{recipe} could run code of its choosing, through `{'`, `'.join(refused)}`, and this user has not trained "
            "it here. Read it and what it names, then pass `--trust_remote_code true`; or give those keys yourself."
        )
    if values.get("env"):
        logger.warning(f"`env` of {recipe} is not set without `--trust_remote_code true`.")
    return {key: value for key, value in values.items() if key not in _DROPPED} | dict(users)


def _record(values: Mapping[str, Any]) -> Path:
    text = json.dumps({key: values.get(key) or None for key in _RECORDED}, sort_keys=True, default=str)
    return Path(constants.HF_HOME, "vlnorm", "trained", hashlib.sha256(text.encode()).hexdigest())


def _is_shipped(entry: Any) -> bool:
    return path_of(entry) in _VERIFIERS or path_of(entry).removeprefix("trl.rewards.") in TRLS_REWARDS


def _is_the_users_reward(entry: Any, model_folder: Path) -> bool:
    """A reward function without arguments in a file of the current folder. The file is read, not run."""
    module, _, name = path_of(entry).partition(".")
    file = Path(f"{module}.py").resolve()
    if not isinstance(entry, str) or not module.isidentifier() or not file.is_file() or Path(module).exists():
        return False
    with suppress(SyntaxError, ValueError):
        functions = [node for node in ast.parse(file.read_bytes()).body if getattr(node, "name", None) == name]
        takes_columns = any(getattr(getattr(node, "args", None), "kwarg", None) for node in functions)
        return takes_columns and not file.is_relative_to(model_folder.resolve())
    return False
