"""A recipe as checked settings. Nothing here loads a model."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
import yaml
from accelerate.utils import DeepSpeedPlugin
from accelerate.utils.deepspeed import HfDeepSpeedConfig  # `utils` exports it only where DeepSpeed is installed
from trl import ModelConfig, TrlParser

from .. import shipped
from ..config import VLNormGRPOConfig
from ..credentials import WITHHELD, redacted
from ..errors import InputError, check_range
from ..publishing import hub
from ..ranks import logger
from ..sampling.vllm.engine_options import check_engine_kwargs, prepare_segments
from ..trl_internals.versions import with_current_names, with_installed_names
from ..weights import GROUP_AGGREGATIONS
from . import trust
from .environment import filled_in
from .files import parse_overrides, read_chain
from .foreign import translated
from .launch import check_deepspeed, check_trackio, check_vllm
from .precision import warn_of_bfloat16_on_a_cpu, with_native_precision
from .task_settings import TaskArguments
from .values import typed_values

# Where a recipe differs from TRL's defaults unless it says otherwise.
DEFAULTS = {
    "aggregation_scope": "batch",
    "disable_dropout": True,
    "eval_loss": False,
    "eval_on_start": True,
    "eval_steps": 50,
    "eval_strategy": "steps",
    "num_generations_eval": 8,
    "per_device_eval_batch_size": 64,
    "seed": 42,
}
# For commands that only sample from the recipe's model.
WITHOUT_TRAINING = {
    "beta": 0.0,
    "sync_ref_model": False,
    "dynamic_sampling": False,
    "dynamic_sampling_backoff": False,
    "segment_tokens": None,
    "push_to_hub": False,
    "report_to": "none",
}
_NEVER_STORED = ("hub_token", "resume_from_checkpoint")
SCHEMAS = (TaskArguments, VLNormGRPOConfig, ModelConfig)


@dataclass
class Recipe:
    values: dict[str, Any]
    task: TaskArguments
    training: VLNormGRPOConfig
    model: ModelConfig
    longest_prompt: Callable[[], int] | None = None  # in tokens, once the data has been read

    def stored_values(self) -> dict[str, Any]:
        """What the run's recipe.yaml holds."""
        return with_current_names(storable(self.values))

    def to_yaml(self) -> str:
        """A recipe that needs no other file."""
        return yaml.safe_dump(self.stored_values(), allow_unicode=True, width=120)


def storable(values: Mapping[str, Any]) -> dict[str, Any]:
    """With `<withheld>` in place of each secret, and with values from the environment by name only."""
    return {key: value for key, value in redacted(values).items() if key not in _NEVER_STORED}


def without_secrets(values: Mapping[str, Any]) -> dict[str, Any]:
    """The settings by which two runs are compared. Secret variables are left out, since it is no change of the
    training whether a recipe or the environment sets them. Nor is it one if a project has moved."""
    kept = storable(values)
    kept.pop("code_folders", None)
    if kept.get("env"):
        kept["env"] = {name: value for name, value in kept["env"].items() if WITHHELD not in str(value)}
    return {key: value for key, value in kept.items() if key != "env" or value}


def recipe_values(config: str | None, overrides: Sequence[str] = (), is_a_models: bool = False) -> dict[str, Any]:
    """Typed values: the defaults, then the recipe, then the overrides.

    `is_a_models` says that `config` was found through a model, so that it may be a stranger's wherever it lies.
    """
    given = with_installed_names(parse_overrides(overrides))
    chain = read_chain(shipped.find(config, shipped.RECIPES)) if config else []
    merged, problems = dict(given), []
    trusted_files = []
    trusts_everything = _trusts_remote_code(given)
    for number, (file, written) in enumerate(chain):
        written = with_installed_names(written)
        came_with_the_model = is_a_models and number == 0 and not trust.is_own_run(file.parent)
        is_the_users = not came_with_the_model and trust.is_the_users_recipe(file, written)
        if is_the_users:
            trust.remember_recipe(file, written)
        if trusts_everything or is_the_users:
            trusted_files.append(file)
            # A file speaks for those that it extends, unless it was itself reached through a stranger's.
            if len(trusted_files) == number + 1:
                trusts_everything = _trusts_remote_code(written | merged)
        else:
            written, its_problems = translated(written)
            problems += its_problems
            overridden = translated(merged)[0].keys()
            left_out = trust.keys_to_leave_out(typed_values(written, SCHEMAS), overridden, file)
            written = {key: value for key, value in written.items() if key not in {*left_out, *overridden}}
        merged = written | merged
    merged, more_problems = translated(merged)
    values = typed_values(merged, SCHEMAS, problems + more_problems)
    if trust.names_own_code(values):
        values["code_folders"] = _code_folders(
            values, given, [file for file, _ in chain], trusted_files, trusts_everything
        )
    if values.get("aggregation") in GROUP_AGGREGATIONS:
        values.setdefault("aggregation_scope", "group")
    values = DEFAULTS | values
    values.setdefault("output_dir", f"runs/{Path(config or 'run').stem}")
    return values


def _trusts_remote_code(written: Mapping[str, Any]) -> bool:
    setting = {key: written[key] for key in written.keys() & {"trust_remote_code"}}
    return bool(typed_values(setting, SCHEMAS).get("trust_remote_code"))


def _code_folders(
    values: Mapping[str, Any],
    given: Mapping[str, Any],
    files: Sequence[Path],
    trusted_files: Sequence[Path],
    trusts_everything: bool,
) -> list[str]:
    """Where modules are looked for. Never in a stranger's folder: a module there could stand in for any library."""
    listed = [trust.where_it_is_now(folder, files) for folder in values.get("code_folders") or ()]
    here = [str(Path.cwd())] if trusts_everything or not trust.may_be_a_strangers(Path.cwd()) else []
    # A stored recipe lists its folders itself.
    beside_recipes = [str(file.resolve().parent) for file in trusted_files if trust.is_written_by_hand(file)]
    command_line_names_code = trust.names_own_code(typed_values(translated(given)[0], SCHEMAS))
    others = here + beside_recipes if command_line_names_code or not listed else beside_recipes + here
    return list(dict.fromkeys(listed + others))


def _unused_keys(values: Mapping[str, Any], updates: bool) -> set[str]:
    """The keys that this command will not read, so that a missing secret among them need not stop it."""
    prefixes = []
    if not values.get("use_vllm"):
        prefixes.append("vllm_")
    if not values.get("push_to_hub"):
        prefixes.append("hub_")
    if not updates:
        prefixes += ["trackio_", "run_name", "project"]
    if not updates and values.get("eval_datasets"):
        prefixes += ["datasets", "dataset_name"]
    return {key for key in values if key.startswith(tuple(prefixes))}


def load_recipe(
    config: str | None,
    overrides: Sequence[str] = (),
    forced: Mapping[str, Any] | None = None,
    updates: bool = True,
    is_a_models: bool = False,
) -> Recipe:
    """`forced` values win over all others. `updates` says whether the model will be trained."""
    written = recipe_values(config, overrides, is_a_models) | dict(forced or {})
    values = filled_in(written, _unused_keys(written, updates), trust.names_own_code(written))
    if values["eval_strategy"] == "no":
        values["eval_on_start"] = False
    if not values.get("model_name_or_path"):
        raise InputError("The recipe needs `model_name_or_path`: a Hub id, a folder, or `starter`.")
    os.environ.update({name: str(value) for name, value in values.get("env", {}).items()})
    if "env" in values:  # a variable that was withheld stays listed, for the next command
        values["env"] = written["env"] | values["env"]
    _check_extras(values)
    if not updates:
        _leave_out_optimizer_sharding(values)
    if values.get("push_to_hub"):
        hub.check_token(values.get("hub_token"))
    try:
        task_keys = values.keys() & {field.name for field in fields(TaskArguments)}
        task = TaskArguments(**{key: values[key] for key in task_keys})
        on_this_machine = with_native_precision(_device_defaults() | values, updates)
        training, model = TrlParser(SCHEMAS[1:]).parse_dict(on_this_machine, allow_extra_keys=True)
    except ValueError as error:
        raise InputError(str(error)) from error
    warn_of_bfloat16_on_a_cpu(training, model.dtype)
    check_engine_kwargs(training)
    prepare_segments(training)
    if training.process_index == 0 and "use_peft" not in values and any(key.startswith("lora_") for key in values):
        logger.warning("The recipe has `lora_` keys, which make no adapter without `use_peft: true`.")
    limit_vllm(training, task.max_prompt_length)
    check_range("soft_punishment_tokens", task.soft_punishment_tokens, 0, training.max_completion_length or 0)
    values |= {"aggregation": str(training.aggregation), "vl_alpha": training.vl_alpha}
    return Recipe(values, task, training, model)


def limit_vllm(args: VLNormGRPOConfig, longest_prompt: int | None) -> None:
    """Give vLLM room for a full-length response to the longest prompt. It would truncate responses silently."""
    if not (args.use_vllm and args.vllm_mode == "colocate" and longest_prompt and args.max_completion_length):
        return
    needed = longest_prompt + args.max_completion_length
    args.vllm_max_model_length = args.vllm_max_model_length or needed
    if args.vllm_max_model_length < needed:
        raise InputError(
            f"`vllm_max_model_length` is {args.vllm_max_model_length}, but prompts of up to {longest_prompt} tokens "
            f"and `max_completion_length` ({args.max_completion_length}) need {needed}. Raise it, or set it to none."
        )


def _check_extras(values: Mapping[str, Any]) -> None:
    if values.get("use_vllm"):
        check_vllm()
    if "trackio" in (values.get("report_to") or ()):
        check_trackio()
    if values.get("deepspeed") or _launched_with_deepspeed():
        check_deepspeed()


def _leave_out_optimizer_sharding(values: dict[str, Any]) -> None:
    """Below stage 3, DeepSpeed shards only what an update needs, and cannot start without an optimizer."""
    if values.get("deepspeed"):
        shards_weights = HfDeepSpeedConfig(values["deepspeed"]).is_zero3()
    else:
        shards_weights = _launched_with_deepspeed() and DeepSpeedPlugin().zero_stage == 3
    if not shards_weights:
        values.pop("deepspeed", None)
        os.environ.pop("ACCELERATE_USE_DEEPSPEED", None)


def _launched_with_deepspeed() -> bool:
    return os.environ.get("ACCELERATE_USE_DEEPSPEED", "").lower() == "true"


def _device_defaults() -> dict[str, Any]:
    """Without these, each rank on CPUs would believe that it is alone."""
    if torch.accelerator.is_available():
        return {}
    on_cpu = {"ddp_backend": "gloo"} if _launched_with_deepspeed() else {"use_cpu": True}
    return {**on_cpu, "bf16": False, "dataloader_pin_memory": False}
