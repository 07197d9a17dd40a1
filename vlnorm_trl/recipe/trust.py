"""A file in a model's folder may be a stranger's, so it runs no code and reads no environment variable.

Each file is judged by where it lies, however it was reached. Three kinds of record tell what is the user's own:

- that of a run folder makes every file in it the user's;
- that of the code which a run's recipe names still holds after the run is copied, or downloaded again;
- that of a project folder keeps it the user's when a model is saved into it, or when it is renamed.
"""

import ast
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import shipped
from ..credentials import redacted
from ..errors import InputError
from ..model_folders import model_folders_around
from ..publishing.public_names import public_recipe
from ..ranks import logger
from ..runs import run_folder
from . import trust_records
from .environment import references_in, texts_in
from .foreign import TRLS_REWARDS
from .task_settings import path_of

_PART_KEYS = ("trainer_class", "callbacks", "tools", "environment_factory", "rollout_func", "compute_metrics")
CODE_KEYS = (*_PART_KEYS, "reward_funcs")
_VERIFIERS = ("vlnorm_rewards.countdown_reward", "vlnorm_rewards.label_reward", "vlnorm_rewards.math_reward")
_SHIPPED_METRICS = ("compute_metrics", "vlnorm_rewards.label_metrics")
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
_NEVER_IN_A_RUNS_RECIPE = ("hub_token", "resume_from_checkpoint")
_RECORDED = (*CODE_KEYS, *_HARMLESS_OPTIONS, "generation_kwargs", "attn_implementation", "trust_remote_code", *_DROPPED)


def names_own_code(values: Mapping[str, Any]) -> bool:
    has_own_reward = not all(map(_is_shipped, values.get("reward_funcs") or ()))
    return has_own_reward or bool(_keys_of_own_parts(values))


def _keys_of_own_parts(values: Mapping[str, Any]) -> list[str]:
    return [key for key in _PART_KEYS if values.get(key) and (key, values[key]) != _SHIPPED_METRICS]


def may_be_a_strangers(path: Path) -> bool:
    """Whether `path` is, or lies in, a model's folder that is neither a run nor a project of this user's."""
    return _lies_with_an_unknown_model(path) and not trust_records.is_project(_folder_of(path))


def is_the_users_recipe(file: Path, written: Mapping[str, Any]) -> bool:
    """Beside a model, a project's recipe must name the same code as before. A download may have replaced it."""
    if not _lies_with_an_unknown_model(file):
        return True
    return not may_be_a_strangers(file) and trust_records.has(_facts_of_recipe(file, written))


def is_written_by_hand(recipe: Path) -> bool:
    """False for a shipped recipe, and for the one that a run of the user's has stored."""
    is_stored_by_a_run = recipe.name == run_folder.RECIPE_FILE and is_own_run(recipe.parent)
    return not is_stored_by_a_run and recipe not in shipped.files(shipped.RECIPES).values()


def remember_recipe(file: Path, written: Mapping[str, Any]) -> None:
    """Record a recipe that `is_the_users_recipe`, with its folder and the current one."""
    if is_written_by_hand(file):
        trust_records.add(_facts_of_recipe(file, written))
        trust_records.add_project(_folder_of(file))
    if not may_be_a_strangers(Path.cwd()):
        trust_records.add_project(Path.cwd())


def where_it_is_now(folder: str, recipes: Sequence[Path]) -> str:
    """A folder of the user's code. If it is gone, it has probably moved with its project, as one of `recipes` has.

    After `/a/old` became `/a/new`, `/a/old/configs` is found as `/a/new/configs` from `/a/new/run/recipe.yaml`.
    """
    if Path(folder).exists() or not Path(folder).is_absolute():
        return folder
    parts = Path(folder).parts[1:]
    endings = [Path(*parts[start:]) for start in range(len(parts) + 1)]
    roots = [parent for recipe in recipes for parent in recipe.resolve().parents]
    if moved := trust_records.moved_project(folder, (root / ending for root in roots for ending in endings)):
        return str(moved)
    below_here = (Path.cwd() / ending for ending in endings)  # on another disk or machine, there is no record
    return str(next((path for path in below_here if path.is_dir() and not may_be_a_strangers(path)), folder))


def is_own_run(folder: Path) -> bool:
    if not (folder / run_folder.RECIPE_FILE).is_file():
        return False
    if any(map(trust_records.has, _facts_of_run(folder))):
        return True
    # An older run has no record of its folder. It may show that the user's code was loaded from this very place.
    with suppress(InputError, TypeError):
        stored = run_folder.read_recipe(folder, with_secrets=True)
        return str(folder.resolve()) in (stored.get("code_folders") or ()) and is_recorded(stored)
    return False


def is_recorded(stored: Mapping[str, Any]) -> bool:
    """Whether this user has trained a recipe that names the same code."""
    return trust_records.has(_facts_of_code(stored))


def remember(stored: Mapping[str, Any], folder: Path | None = None) -> None:
    """Record the values of a recipe that has just been stored. With `folder`, record that as the user's too."""
    trust_records.add(_facts_of_code(stored))
    trust_records.add(_facts_of_code(public_recipe(stored)))  # as it comes back from the Hub
    for facts in _facts_of_run(folder) if folder else ():
        trust_records.add(facts)


def keys_to_leave_out(stored: Mapping[str, Any], overridden: Collection[str], recipe: Path) -> set[str]:
    """Screen a recipe that may be a stranger's. Raises if a value that the user has not overridden could run code."""
    values = {key: value for key, value in stored.items() if key not in overridden}
    is_known = is_recorded(stored)
    # Anyone can copy a recipe, so knowing it does not vouch for code that comes with the model.
    refused = _loads_the_models_code(values) if is_known else _could_run_code(values, recipe.parent)
    if refused:
        raise InputError(
            f"{recipe} could run code of its choosing, through `{'`, `'.join(refused)}`, and this user has not trained "
            "it here. Read it and what it names, then pass `--trust_remote_code true`; or give those keys yourself."
        )
    left_out = {*_NEVER_IN_A_RUNS_RECIPE, *(() if is_known else _DROPPED)}
    if Path(values.get("output_dir") or "").resolve() != recipe.parent.resolve():
        left_out.add("push_to_hub")  # it would upload a folder of the recipe's choosing
    kept = {key: value for key, value in values.items() if key not in left_out}
    if not is_known and (places := references_in(kept)):
        raise InputError(
            f"{recipe} would read your environment variables, in `{'`, `'.join(places)}`, and this user has not "
            "trained it here. Read it, then pass `--trust_remote_code true`; or give those keys yourself."
        )
    for key in sorted(left_out - {"code_folders"}):
        if values.get(key):
            logger.warning(f"`{key}` of {recipe} is not set without `--trust_remote_code true`.")
    return left_out


def _loads_the_models_code(values: Mapping[str, Any]) -> list[str]:
    refused = ["trust_remote_code"] if values.get("trust_remote_code") else []
    for key in (*_HARMLESS_OPTIONS, "generation_kwargs"):
        options = values.get(key)
        if isinstance(options, Mapping) and options.get("trust_remote_code"):
            refused.append(f"{key}.trust_remote_code")
    return refused


def _could_run_code(values: Mapping[str, Any], model_folder: Path) -> list[str]:
    refused = _keys_of_own_parts(values) + ["trust_remote_code"] * bool(values.get("trust_remote_code"))
    for key, harmless in _HARMLESS_OPTIONS.items():
        if set(values.get(key) or ()) - harmless:
            refused.append(key)
    for option in _LOADS_CODE_IN_GENERATION.intersection(values.get("generation_kwargs") or ()):
        refused.append(f"generation_kwargs.{option}")
    if values.get("attn_implementation") not in _ATTENTION:
        refused.append("attn_implementation")
    for entry in values.get("reward_funcs") or ():
        if not (_is_shipped(entry) or _is_the_users_reward(entry, model_folder)):
            refused.append(f"reward_funcs: {path_of(entry):.80}")
    return refused


def _lies_with_an_unknown_model(path: Path) -> bool:
    if path in shipped.files(shipped.RECIPES).values():
        return False
    folders = [Path(folder) for folder in model_folders_around(path)]
    own_runs = [folder for folder in folders if is_own_run(folder)]
    # A run of the user's is theirs whatever lies around it.
    return not all(any(run.is_relative_to(folder) for run in own_runs) for folder in folders)


def _folder_of(path: Path) -> Path:
    return path.resolve() if path.is_dir() else path.resolve().parent


def _facts_of_code(stored: Mapping[str, Any]) -> Any:
    # Any key may decide where a value from the environment is sent, so then all of them must match.
    if references_in(stored):
        return dict(stored)
    # Earlier records lack `compute_metrics`, and must still match.
    return {key: stored.get(key) or None for key in _RECORDED if key != "compute_metrics" or stored.get(key)}


def _facts_of_recipe(file: Path, written: Mapping[str, Any]) -> Any:
    """It leaves out the `args` of the code, so that a user may go on tuning those."""
    code = [text for key in CODE_KEYS for place, text in texts_in(written.get(key), key) if ".args." not in place]
    others = {key: written.get(key) for key in _RECORDED if key not in CODE_KEYS}
    return [trust_records.identity(_folder_of(file)), code, redacted(others), references_in(written)]


def _facts_of_run(folder: Path) -> list[Any]:
    """With the time of its recipe, so that a download into the same place is not taken for the run."""
    written_at = (folder / run_folder.RECIPE_FILE).stat().st_mtime_ns
    return [[str(folder.resolve()), written_at], [trust_records.identity(folder), written_at]]


def _is_shipped(entry: Any) -> bool:
    return path_of(entry) in _VERIFIERS or path_of(entry).removeprefix("trl.rewards.") in TRLS_REWARDS


def _is_the_users_reward(entry: Any, model_folder: Path) -> bool:
    """A reward function without arguments in a file of the current folder. The file is read, not run."""
    module, _, name = path_of(entry).partition(".")
    file = Path(f"{module}.py")
    if not isinstance(entry, str) or not module.isidentifier() or not file.is_file() or Path(module).exists():
        return False
    if may_be_a_strangers(file) or file.resolve().is_relative_to(model_folder.resolve()):
        return False
    with suppress(SyntaxError, ValueError):
        functions = [node for node in ast.parse(file.read_bytes()).body if getattr(node, "name", None) == name]
        return any(isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and node.args.kwarg for node in functions)
    return False
