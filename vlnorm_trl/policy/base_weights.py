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
from safetensors import SafetensorError, safe_open
from transformers.utils import SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME, cached_file

from .tensors import local_shard

ENTRIES = 16
_TYPES = {"float32": torch.float32, "bfloat16": torch.bfloat16, "float16": torch.float16}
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
    return {
        name: _sample(local_shard(parameter).flatten())
        for name, parameter in base_parameters(model)
        if parameter.dtype in _TYPES.values()
        and not (parameter.requires_grad or parameter.is_meta or hasattr(parameter, "quant_state"))
    }


def sample_of_files(name_or_path: str, revision: str | None) -> Samples:
    """Reads a few bytes of each weight. It is empty unless the model is on this machine as safetensors."""

    def local(file: str) -> str:
        return cached_file(name_or_path, file, revision=revision, local_files_only=True) or ""

    samples = {}
    with suppress(OSError, ValueError, KeyError, SafetensorError):
        try:
            files = [local(SAFE_WEIGHTS_NAME)]
        except OSError:
            index = json.loads(Path(local(SAFE_WEIGHTS_INDEX_NAME)).read_text())
            files = [local(file) for file in set(index["weight_map"].values())]
        for file in files:
            with safe_open(file, framework="pt") as stored:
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
