"""All that differs between the supported versions of transformers (5.19 to 5.27) and TRL (1.16 to 1.20)."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
import trl
from packaging.version import Version
from transformers import TrainingArguments
from trl.generation import vllm_generation

# The keyword under which `generate` hands a model its key-value cache.
CACHE_KEYWORDS = ("cache", "past_key_values")

# Older TRL works out vLLM's importance ratio right after sampling, from the old log-probabilities of every row.
RATIO_MADE_AT_SAMPLING = Version(trl.__version__) < Version("1.20")

_HAS_SAMPLING_MASK = "return_sampling_mask" in inspect.signature(vllm_generation.VLLMGeneration).parameters
# What TRL's `_generate` returns, in order.
GENERATED_FIELDS = (
    *("prompt_ids", "completion_ids", "tool_mask", "completion", "logprobs"),
    *(("sampling_mask",) if _HAS_SAMPLING_MASK else ()),
    *("extra_fields", "images", "tool_images"),
)

TURN_FIELDS = 3 if _HAS_SAMPLING_MASK else 2  # how many `_generate_single_turn` returns

_KNOWN_ARGUMENTS = {field.name for field in dataclasses.fields(TrainingArguments)}
_OLD_NAMES = {
    f"activation_checkpointing{ending}": f"gradient_checkpointing{ending}"
    for ending in ("", "_kwargs")
    if f"activation_checkpointing{ending}" not in _KNOWN_ARGUMENTS
}


def with_installed_names(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Training arguments under the names that the installed transformers knows."""
    return {_OLD_NAMES.get(key, key): value for key, value in settings.items()}


def with_current_names(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse, for storing: a recipe reads the same whichever version wrote it."""
    return {key.replace("gradient_checkpointing", "activation_checkpointing"): v for key, v in settings.items()}


def sync_without_drift(sync_weights: Callable[[], None], model: torch.nn.Module) -> None:
    """Older TRL merges LoRA adapters into the frozen weights for vLLM and subtracts them again, which leaves the
    rounding behind."""
    merges_in_place = not hasattr(vllm_generation, "_merge_lora")
    frozen = [p for name, p in model.named_parameters() if merges_in_place and ".base_layer." in name]
    copies = [parameter.data.to("cpu", copy=True) for parameter in frozen]
    sync_weights()
    for parameter, copy in zip(frozen, copies, strict=True):
        parameter.data.copy_(copy)
