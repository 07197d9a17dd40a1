"""A recipe as checked settings. Nothing here loads a model."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import torch
import yaml
from accelerate.utils import DeepSpeedPlugin
from accelerate.utils.deepspeed import HfDeepSpeedConfig  # `utils` exports it only where DeepSpeed is installed
from trl import ModelConfig, TrlParser

from .. import shipped
from ..config import VLNormGRPOConfig
from ..errors import InputError, check_range
from ..ranks import logger
from ..runs import hub
from ..sampling.engine_options import check_engine_kwargs, prepare_segments
from ..trl_internals.versions import with_current_names, with_installed_names
from . import trust
from .files import parse_overrides, read_recipe
from .foreign import translated
from .launch import check_deepspeed, check_trackio, check_vllm
from .precision import with_native_precision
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
    "segment_tokens": None,
    "push_to_hub": False,
    "report_to": "none",
}
_SECRET = re.compile("token$|key$|secret|password", re.IGNORECASE)


SCHEMAS = (TaskArguments, VLNormGRPOConfig, ModelConfig)


@dataclass
class Recipe:
    values: dict[str, Any]
    task: TaskArguments
    training: VLNormGRPOConfig
    model: ModelConfig
    folder: Path = field(default_factory=Path)
    longest_prompt: Callable[[], int] | None = None  # in tokens, once the data has been read

    def to_yaml(self) -> str:
        """A recipe that needs no other file."""
        return yaml.safe_dump(with_current_names(without_secrets(self.values)), allow_unicode=True, width=120)


def without_secrets(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values that may be stored with a run, and so go to the Hub with its model."""
    kept = {key: value for key, value in values.items() if key not in ("hub_token", "resume_from_checkpoint")}
    if "env" in kept:
        kept["env"] = {name: value for name, value in kept["env"].items() if not _SECRET.search(name)}
    return kept


def recipe_values(config: str | None, overrides: Sequence[str] = (), is_a_models: bool = False) -> dict[str, Any]:
    """Typed values: the defaults, then the recipe, then the overrides."""
    chain: list[Path] = []
    written = read_recipe(shipped.find(config, shipped.RECIPES), chain=chain) if config else {}
    given = with_installed_names(parse_overrides(overrides))
    merged, problems = translated(with_installed_names(written) | given)
    values = typed_values(merged, SCHEMAS, problems)
    # A model's folder comes onto the path only when trusted: a module there could stand in for any library.
    users = typed_values(translated(given)[0], SCHEMAS)
    if chain and (is_a_models or trust.is_a_models(chain[0])):
        stored = typed_values(translated(with_installed_names(written))[0], SCHEMAS)
        values = trust.screened(stored, users, chain[0])
        chain = chain if users.get("trust_remote_code") else []
    if trust.names_own_code(values):
        beside = [path.resolve().parent for path in chain if path not in shipped.files(shipped.RECIPES).values()]
        here = [Path.cwd()] if trust.names_own_code(users) or not values.get("code_folders") else []
        values["code_folders"] = list(dict.fromkeys(map(str, [*(values.get("code_folders") or ()), *here, *beside])))
    values = DEFAULTS | values
    values.setdefault("output_dir", f"runs/{Path(config or 'run').stem}")
    return values


def load_recipe(
    config: str | None,
    overrides: Sequence[str] = (),
    forced: Mapping[str, Any] | None = None,
    updates: bool = True,
    is_a_models: bool = False,
) -> Recipe:
    values = recipe_values(config, overrides, is_a_models) | dict(forced or {})
    if values["eval_strategy"] == "no":
        values["eval_on_start"] = False
    if not values.get("model_name_or_path"):
        raise InputError("The recipe needs `model_name_or_path`: a Hub id, a folder, or `starter`.")
    os.environ.update({name: str(value) for name, value in values.get("env", {}).items()})
    _check_extras(values)
    if not updates:
        _leave_out_optimizer_sharding(values)
    if values.get("push_to_hub"):
        hub.check_token(values.get("hub_token"))
    try:
        task = TaskArguments(**{key: values[key] for key in values.keys() & {f.name for f in fields(TaskArguments)}})
        on_this_machine = with_native_precision(_device_defaults() | values, updates)
        training, model = TrlParser(SCHEMAS[1:]).parse_dict(on_this_machine, allow_extra_keys=True)
    except ValueError as error:
        raise InputError(str(error)) from error
    check_engine_kwargs(training)
    prepare_segments(training)
    if training.process_index == 0 and "use_peft" not in values and any(key.startswith("lora_") for key in values):
        logger.warning("The recipe has `lora_` keys, which make no adapter without `use_peft: true`.")
    limit_vllm(training, task.max_prompt_length)
    check_range("soft_punishment_tokens", task.soft_punishment_tokens, 0, training.max_completion_length or 0)
    values |= {"aggregation": str(training.aggregation), "vl_alpha": training.vl_alpha}
    return Recipe(values, task, training, model, shipped.find(config, shipped.RECIPES).parent if config else Path())


def limit_vllm(args: VLNormGRPOConfig, longest_prompt: int | None) -> None:
    """Give vLLM room for a whole response to the longest prompt. It would cut responses short without a word."""
    if not (args.use_vllm and args.vllm_mode == "colocate" and longest_prompt and args.max_completion_length):
        return
    needed = longest_prompt + args.max_completion_length
    args.vllm_max_model_length = args.vllm_max_model_length or needed
    if args.vllm_max_model_length < needed:
        raise InputError(
            f"`vllm_max_model_length` is {args.vllm_max_model_length}, but prompts of up to {longest_prompt} tokens "
            "and "
            f"`max_completion_length` ({args.max_completion_length}) need {needed}. Raise it, or set it to none."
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
    """Without these, processes on CPUs would each believe that they are alone."""
    if torch.accelerator.is_available():
        return {}
    on_cpu = {"ddp_backend": "gloo"} if _launched_with_deepspeed() else {"use_cpu": True}
    return {**on_cpu, "bf16": False, "dataloader_pin_memory": False}
