"""Recognise the base model under an adapter, by the first few entries of each of its weights.

An adapter names its base's files. If the base was changed in memory, the adapter does something else on those.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from huggingface_hub import constants
from safetensors import SafetensorError, safe_open
from transformers.utils import SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME

from .tensors import local_shard

ENTRIES = 16
_TYPES = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
# These values of `init_lora_weights` leave the base weights alone, and the adapter starts by changing nothing.
NEUTRAL_STARTS = (True, "gaussian", "eva", "orthogonal")
_WRAPPERS = re.compile(r"\.(?:base_layer|original_module|token_adapter)(?=\.)")


class Sample(NamedTuple):
    dtype: str
    values: list[float]


Samples = dict[str, Sample]  # by the weight's name in the plain model


def base_parameters(model: Any) -> Iterator[tuple[str, torch.nn.Parameter]]:
    """Those of a `PeftModel` that belong to no adapter, under their names in the plain model."""
    for name, parameter in model.get_base_model().named_parameters():
        if not set(name.split(".")) & set(model.peft_config):
            yield _WRAPPERS.sub("", name), parameter


def sample_of_base(model: Any) -> Samples:
    """Right on the main rank, and without a collective. Quantized and trained weights are left out."""
    samples = {}
    for name, parameter in base_parameters(model):
        is_left_out = parameter.requires_grad or parameter.is_meta or hasattr(parameter, "quant_state")
        if parameter.dtype in _TYPES.values() and not is_left_out:
            with suppress(NotImplementedError):  # torchao's quantized tensors pass for floats, but lack most operators
                samples[name] = _sample(local_shard(parameter).flatten())
    return samples


def difference_from_files(samples: Samples, name_or_path: str) -> str | None:
    """The name of a weight that is not the files'. A model does not say its revision, so any in the cache may match."""
    snapshots = Path(constants.HF_HUB_CACHE, f"models--{name_or_path.replace('/', '--')}").glob("snapshots/*")
    folders = [Path(name_or_path)] if Path(name_or_path).is_dir() else snapshots
    differences = [first_difference(samples, stored) for folder in folders if (stored := _sample_of_files(folder))]
    return differences[0] if differences and all(differences) else None


def _sample_of_files(folder: Path) -> Samples:
    """Reads a few bytes of each weight. It is empty unless the model is stored as safetensors."""
    samples = {}
    with suppress(OSError, ValueError, KeyError, SafetensorError):
        files = {SAFE_WEIGHTS_NAME}
        if not (folder / SAFE_WEIGHTS_NAME).exists():
            files = set(json.loads((folder / SAFE_WEIGHTS_INDEX_NAME).read_text())["weight_map"].values())
        for file in files:
            with safe_open(folder / file, framework="pt") as stored:
                for name in stored.keys():  # noqa: SIM118 (it is not a dict)
                    part = stored.get_slice(name)
                    if part.get_dtype() in ("F32", "BF16", "F16") and 1 <= len(part.get_shape()) <= 2:
                        samples[name] = _sample(part[: min(ENTRIES, part.get_shape()[0])].flatten())
    return samples


def first_difference(one: Samples, other: Samples) -> str | None:
    """The name of a weight that both have, and that differs by more than a change of type explains."""
    return next((name for name in one if name in other and not _are_alike(one[name], other[name])), None)


def _sample(entries: torch.Tensor) -> Sample:
    return Sample(str(entries.dtype).removeprefix("torch."), entries[:ENTRIES].cpu().float().tolist())


def _are_alike(one: Sample, other: Sample) -> bool:
    count = min(len(one.values), len(other.values))  # a shard may be shorter
    first, second = torch.tensor(one.values[:count]), torch.tensor(other.values[:count])
    if {one.dtype, other.dtype} == {"bfloat16", "float16"}:  # each may have been rounded from a float32 file
        return torch.allclose(first, second, rtol=torch.finfo(torch.bfloat16).eps, atol=1e-7)
    return any(
        torch.equal(first.to(dtype).float(), second) or torch.equal(second.to(dtype).float(), first)
        for dtype in _TYPES.values()
    )
