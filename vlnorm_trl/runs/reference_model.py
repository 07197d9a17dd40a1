"""Saving and loading a reference model that `sync_ref_model` has moved away from the initial weights.

The weights are stored unsharded, so they load on any number of ranks. A device holds one full parameter at a time.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.distributed.tensor import DTensor, distribute_tensor

from ..ranks import reshard

# In a folder of its own, since vLLM would load every safetensors file beside the model's.
WEIGHTS_FILE = "reference_model/weights.safetensors"


def is_in(checkpoint: Path) -> bool:
    return (checkpoint / WEIGHTS_FILE).exists()


def gather_and_save(model: torch.nn.Module, checkpoint: Path, writes: bool) -> None:
    """All ranks must call it. Only a rank that `writes` keeps the weights."""
    weights = {}
    for name, parameter in _gathered_parameters(model, modifies=False):
        full = parameter.full_tensor() if isinstance(parameter, DTensor) else parameter
        if writes:
            weights[name] = full.detach().to("cpu", copy=True).contiguous()
    if writes:
        (checkpoint / WEIGHTS_FILE).parent.mkdir(exist_ok=True)
        save_file(weights, checkpoint / WEIGHTS_FILE)


@torch.no_grad()
def load_on_all_ranks(model: torch.nn.Module, checkpoint: Path) -> None:
    with safe_open(checkpoint / WEIGHTS_FILE, framework="pt") as stored:
        for name, parameter in _gathered_parameters(model, modifies=True):
            weights = stored.get_tensor(name)
            if isinstance(parameter, DTensor):  # each rank cuts out its own shard
                weights = distribute_tensor(weights, parameter.device_mesh, parameter.placements, src_data_rank=None)
            parameter.copy_(weights)


def _gathered_parameters(model: torch.nn.Module, modifies: bool) -> Iterator[tuple[str, torch.nn.Parameter]]:
    """Each parameter in full while it is yielded, except under FSDP2, where it is a `DTensor`."""
    reshard(model)
    is_fsdp1 = bool(FullyShardedDataParallel.fsdp_modules(model))
    with FullyShardedDataParallel.summon_full_params(model, writeback=modifies) if is_fsdp1 else nullcontext():
        for name, parameter in model.named_parameters():
            with gathered_under_zero3(parameter, modifies):
                yield name.replace("_orig_mod.", "").replace("_fsdp_wrapped_module.", ""), parameter


def gathered_under_zero3(parameter: torch.nn.Parameter, modifies: bool) -> AbstractContextManager[Any]:
    if not hasattr(parameter, "ds_id"):
        return nullcontext()
    import deepspeed

    return deepspeed.zero.GatheredParameters([parameter], modifier_rank=0 if modifies else None)
