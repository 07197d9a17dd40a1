"""The one way in which every command loads a model. A saved weight that finds no place is an error."""

import json
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
import transformers
import yaml
from peft import PeftConfig, PeftModel, get_peft_model
from transformers.integrations.fsdp import is_fsdp_enabled
from trl import ModelConfig, get_quantization_config
from trl.trainer.utils import create_model_from_path

from ..config import VLNormGRPOConfig
from ..errors import InputError, first_line
from ..processes import logger
from ..runs import run_folder
from .settings import Recipe


def adapter_base(path: str) -> str | None:
    """The base model's name, if `path` holds an adapter."""
    try:
        found = transformers.utils.find_adapter_config_file(path)
    except (OSError, ValueError):
        return None  # loading the config comes next, and gives the cause
    return json.loads(Path(found).read_text())["base_model_name_or_path"] if found else None


def load_model(recipe: Recipe, path: str, updates: bool) -> Any:
    """With its adapter, if `path` holds one. `updates` says whether it will be trained."""
    args, base = recipe.training, adapter_base(path)
    options = {"trust_remote_code": args.trust_remote_code, **args.model_init_kwargs}
    if quantization := _quantization(recipe, path if base else None):
        if updates and not (base or recipe.model.use_peft):
            raise InputError("Quantized weights cannot be trained. Set `use_peft: true`, or turn `load_in_4bit` off.")
        options["quantization_config"] = quantization
    if base:
        options["revision"] = PeftConfig.from_pretrained(path, revision=recipe.model.model_revision).revision
    lean = updates and "quantization_config" not in options
    model = _load_sparing_the_host(base or path, options, args) if lean else _load_whole(base or path, options)
    return _with_adapter(model, path, recipe.model.model_revision) if base else model


def _load_sparing_the_host(path: str, options: dict[str, Any], args: VLNormGRPOConfig) -> Any:
    """Weights in the type of their file are mapped, and so shared by a node's processes. A cast copies them in each."""
    plugin = args.deepspeed_plugin
    if plugin and args.bf16 and not plugin.deepspeed_config.get("torch_autocast", {}).get("enabled"):
        return _load_whole(path, options | {"dtype": "bfloat16"})  # DeepSpeed casts to that, then makes its masters
    if not is_fsdp_enabled() or args.process_index == 0 or options["dtype"] in (None, "auto"):
        return _load_whole(path, options)
    # The first process sends these their weights, and memory that is never written takes no room.
    model = _load_whole(path, options | {"dtype": "auto"})
    for parameter in model.parameters():
        parameter.data = torch.empty_like(parameter, dtype=getattr(torch, options["dtype"]))
    return model


def _load_whole(path: str, options: dict[str, Any]) -> Any:
    model, report = create_model_from_path(path, **options, output_loading_info=True)
    if homeless := sorted(report["unexpected_keys"]):
        raise InputError(
            f"{len(homeless)} weights of `{path}`, such as `{homeless[0]}`, have no place in a {type(model).__name__}. "
            "Check `architectures` in its config.json."
        )
    return model


def _with_adapter(model: Any, path: str, revision: str) -> PeftModel:
    config = PeftConfig.from_pretrained(path, revision=revision)
    config.inference_mode = False
    try:
        model = get_peft_model(model, config)
        model.load_adapter(path, "default", is_trainable=True, strict_adapter_check="error", revision=revision)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"The adapter `{path}` does not fit its base model: {first_line(error):.300}") from error
    return model


def _quantization(recipe: Recipe, adapter: str | None) -> Any:
    """An adapter's base is quantized as it was in training, unless the recipe says otherwise."""
    asked = get_quantization_config(recipe.model)
    trained_on = adapter and _quantization_in_training(adapter)
    if asked or not trained_on:
        return asked
    is_turned_off = "load_in_4bit" in recipe.values or "load_in_8bit" in recipe.values
    if recipe.training.process_index == 0:
        outcome = "This one is not, so its outputs differ" if is_turned_off else "It is loaded so again"
        logger.warning(f"The adapter `{adapter}` was trained on a quantized base model. {outcome}.")
    return None if is_turned_off else trained_on


def _quantization_in_training(adapter: str) -> Any:
    quiet = {"_raise_exceptions_for_missing_entries": False, "_raise_exceptions_for_connection_errors": False}
    if file := transformers.utils.cached_file(adapter, run_folder.QUANTIZATION_FILE, **quiet):
        return transformers.BitsAndBytesConfig.from_dict(json.loads(Path(file).read_text()))
    if stored := run_folder.recipe_of(adapter):  # a run of format 1 may have only this
        values = yaml.safe_load(stored.read_text(encoding="utf-8"))
        return get_quantization_config(SimpleNamespace(**vars(ModelConfig()) | values))
    return None
