"""The one way in which every command loads a model. A saved weight that finds no place is an error."""

import copy
import dataclasses
import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
import transformers
from accelerate.utils import gather_object
from peft import PeftConfig, get_peft_model, load_peft_weights
from transformers.integrations.fsdp import is_fsdp_enabled
from trl import ModelConfig, get_peft_config, get_quantization_config
from trl.trainer.utils import create_model_from_path

from ..config import VLNormGRPOConfig
from ..errors import InputError, first_line
from ..policy.adapter_record import AdapterRecord, adapter_file
from ..policy.base_weights import sample_of_base
from ..ranks import is_sharded, logger
from ..runs import run_folder
from ..runs.quantized_on_cpu import keep_4bit_weights_unpacked
from .settings import Recipe

_ADAPTER_SHAPE = {
    "lora_r": "r", "lora_alpha": "lora_alpha", "use_rslora": "use_rslora", "use_dora": "use_dora",
    "lora_target_modules": "target_modules", "lora_target_parameters": "target_parameters",
    "lora_modules_to_save": "modules_to_save",
}  # fmt: skip
_CHOOSES_CODE = re.compile("^_|auto_map|architectures|model_type|implementation|config")


def adapter_base(path: str) -> str | None:
    """The base model's name, if `path` holds an adapter."""
    try:
        found = transformers.utils.find_adapter_config_file(path)
    except (OSError, ValueError):
        return None  # loading the config comes next, and gives the cause
    return json.loads(Path(found).read_text())["base_model_name_or_path"] if found else None


def load_model(
    recipe: Recipe, path: str, updates: bool, prepare_base: Callable[[Any], Any] = lambda model: model
) -> Any:
    """With its adapter, if `path` holds one. `updates` says whether it will be trained."""
    args, base = recipe.training, adapter_base(path)
    options = {"trust_remote_code": args.trust_remote_code, **args.model_init_kwargs}
    if quantization := _quantization(recipe, path if base else None):
        if updates and not (base or recipe.model.use_peft):
            raise InputError("Quantized weights cannot be trained. Set `use_peft: true`, or turn `load_in_4bit` off.")
        options["quantization_config"] = quantization
    load = partial(_load_sparing_the_host, args=args) if updates and not quantization else _load_all_weights
    if not base:
        return load(_absolute(path), options)
    revision = recipe.model.model_revision
    config = PeftConfig.from_pretrained(path, revision=revision)
    config.inference_mode = False
    config.lora_dropout = recipe.values.get("lora_dropout", getattr(config, "lora_dropout", 0.0))
    options["revision"] = config.revision or stored_values(path).get("model_revision")
    options = _config_in_training(path, _absolute(base), options) | options
    failures = []
    # Others' adapters are often of the language model alone, where ours are of the class that the base names.
    for architecture in (None, transformers.AutoModelForCausalLM):
        try:
            model = load(_absolute(base), options | {"architecture": architecture})
            is_quantized = bool(getattr(model, "is_quantized", False))
            _fit_embeddings(model, path, revision)
            model = get_peft_model(prepare_base(model), copy.deepcopy(config))
            _load_adapter_weights(model, path, revision)
        except (IndexError, OSError, RuntimeError, ValueError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            failures.append(error)
            continue
        if record := AdapterRecord.load(path, revision):
            _check_against_training(record, path, model, is_quantized, args)
            add_end_tokens(model, record.eos_token_ids)
        return model
    raise InputError(f"The adapter `{path}` cannot be put on `{base}`: {first_line(failures[0]):.300}") from failures[0]


def _config_in_training(adapter: str, base: str, options: dict[str, Any]) -> dict[str, Any]:
    """What the run's `model_init_kwargs` changed in the base's config, such as `rope_parameters`. It loads no code."""
    given = stored_values(adapter).get("model_init_kwargs")
    if not isinstance(given, dict):
        return {}
    loading = {key: options[key] for key in ("revision", "trust_remote_code")}
    settings = transformers.AutoConfig.from_pretrained(base, **loading).to_dict()
    return {key: value for key, value in given.items() if key in settings and not _CHOOSES_CODE.search(key)}


def _load_adapter_weights(model: Any, path: str, revision: str | None) -> None:
    result = model.load_adapter(path, "default", is_trainable=True, strict_adapter_check="ignore", revision=revision)
    # PEFT stores a resized layer of `modules_to_save` twice, and loads only the other copy.
    unplaced = [key for key in result.unexpected_keys if ".modules_to_save." not in key]
    if unplaced or result.missing_keys:
        raise ValueError(f"{unplaced} have no place in it." if unplaced else f"It lacks {result.missing_keys}.")


def _fit_embeddings(model: Any, adapter: str, revision: str | None) -> None:
    """An adapter that was trained with added tokens holds embeddings with more rows than its base's files."""
    embeddings = model.get_input_embeddings()
    layer = next(name for name, module in model.named_modules() if module is embeddings)
    stored = load_peft_weights(adapter, device="cpu", revision=revision)
    for name, weight in stored.items():
        is_the_embedding = name.endswith((f".{layer}.weight", f".{layer}.base_layer.weight"))
        if is_the_embedding and len(weight) != embeddings.num_embeddings:
            model.resize_token_embeddings(len(weight), mean_resizing=False)


def _check_against_training(
    record: AdapterRecord, adapter: str, model: Any, is_quantized: bool, args: VLNormGRPOConfig
) -> None:
    """On several ranks, only the weights are compared: the model may be sharded, or loaded on the main rank alone."""
    message = record.base_mismatch(adapter, sample_of_base(model)) if args.process_index == 0 else None
    if args.world_size > 1:
        message = gather_object([message])[0]
    elif not message and not is_sharded(model):
        keep_4bit_weights_unpacked(model)
        message = record.output_mismatch(adapter, model, is_quantized)
    if message:
        raise InputError(message)


def add_end_tokens(model: Any, tokens: list[int]) -> None:
    """Training also stops at the chat template's end of turn, which a base model's own config may lack."""
    own = model.generation_config.eos_token_id
    own = [own] if isinstance(own, int) else list(own or ())
    if not set(tokens) <= set(own):
        model.generation_config.eos_token_id = list(dict.fromkeys([*own, *tokens]))


def check_adapter_settings(recipe: Recipe, path: str, model_config: Any) -> None:
    """A stage that starts from an adapter goes on training that one, so what would reshape it is refused."""
    advice = f"Leave it out, or start from one plain model, which `vlnorm merge {path}` writes."
    if recipe.values.get("use_peft") is False:
        raise InputError(f"`use_peft` is false, but `{path}` is an adapter, and only that would be trained. {advice}")
    stored = PeftConfig.from_pretrained(path, revision=recipe.model.model_revision)
    stored.inference_mode = False
    wanted = get_peft_config(SimpleNamespace(**vars(recipe.model) | {"use_peft": True}))
    for key, name in _ADAPTER_SHAPE.items():
        old, new = getattr(stored, name, None), getattr(wanted, name)
        if key not in recipe.values or (old or None) == (new or None):
            continue
        is_a_choice_of_layers = name in ("target_modules", "target_parameters", "modules_to_save")
        changed = dataclasses.replace(stored, **{name: new}) if hasattr(stored, name) else None
        names_the_same_layers = (
            is_a_choice_of_layers and changed and _trained(model_config, stored) == _trained(model_config, changed)
        )
        if not names_the_same_layers:
            raise InputError(f"`{key}` is {recipe.values[key]}, but the adapter `{path}` has {old!s:.80}. {advice}")


def _trained(model_config: Any, adapter: Any) -> set[str]:
    """Two spellings, such as `all-linear` and a list, may name the same layers."""
    architecture = getattr(transformers, (model_config.architectures or [""])[0], None)
    with torch.device("meta"):
        model = (
            architecture(model_config) if architecture else transformers.AutoModelForCausalLM.from_config(model_config)
        )
        return {name for name, p in get_peft_model(model, copy.deepcopy(adapter)).named_parameters() if p.requires_grad}


def stored_values(model: str) -> dict[str, Any]:
    """Of the recipe that trained it, if that lies in its folder. To be read as data only."""
    file = run_folder.recipe_of(model)
    return run_folder.read_recipe(file.parent) if file else {}


def _absolute(path: str) -> str:
    """An adapter stores its base's path, and must find it from any folder."""
    return str(Path(path).absolute()) if Path(path).is_dir() else path


def _load_sparing_the_host(path: str, options: dict[str, Any], args: VLNormGRPOConfig) -> Any:
    """Weights in the type of their file are mapped, and so shared by a node's ranks. A cast copies them in each."""
    plugin = args.deepspeed_plugin
    if plugin and args.bf16 and not plugin.deepspeed_config.get("torch_autocast", {}).get("enabled"):
        return _load_all_weights(
            path, options | {"dtype": "bfloat16"}
        )  # DeepSpeed casts to that, then makes its masters
    if not is_fsdp_enabled() or args.process_index == 0 or options["dtype"] in (None, "auto"):
        return _load_all_weights(path, options)
    # Rank 0 sends the others their weights, and memory that is never written takes no room.
    model = _load_all_weights(path, options | {"dtype": "auto"})
    for parameter in model.parameters():
        parameter.data = torch.empty_like(parameter, dtype=getattr(torch, options["dtype"]))
    return model


def _load_all_weights(path: str, options: dict[str, Any]) -> Any:
    model, report = create_model_from_path(path, **options, output_loading_info=True)
    if unplaced := sorted(report["unexpected_keys"]):
        raise InputError(
            f"{len(unplaced)} weights of `{path}`, such as `{unplaced[0]}`, have no place in a {type(model).__name__}. "
            "Check `architectures` in its config.json."
        )
    return model


def _quantization(recipe: Recipe, adapter: str | None) -> Any:
    """An adapter's base is quantized as it was in training, unless the recipe says otherwise."""
    asked = get_quantization_config(recipe.model)
    trained_on = adapter and _quantization_in_training(adapter, recipe.model.model_revision)
    if asked or not trained_on:
        return asked
    is_turned_off = "load_in_4bit" in recipe.values or "load_in_8bit" in recipe.values
    if recipe.training.process_index == 0:
        outcome = "This one is not, so its outputs differ" if is_turned_off else "It is loaded so again"
        logger.warning(f"The adapter `{adapter}` was trained on a quantized base model. {outcome}.")
    return None if is_turned_off else trained_on


def _quantization_in_training(adapter: str, revision: str | None) -> Any:
    if file := adapter_file(adapter, run_folder.QUANTIZATION_FILE, revision):
        return transformers.BitsAndBytesConfig.from_dict(json.loads(Path(file).read_text()))
    # An older run has only its recipe.
    return get_quantization_config(SimpleNamespace(**vars(ModelConfig()) | stored_values(adapter)))
