"""Make the KL term's reference the model that training starts from.

TRL loads the reference from the files that the model names, or switches the adapter off. Neither is the start if the
model was changed in memory, or if its adapter begins by changing the output.
"""

import copy
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from accelerate import PartialState
from accelerate.utils import broadcast, gather_object, is_peft_model
from torch.distributed.tensor import DTensor
from trl.trainer.utils import is_adapter_zero_initialized

from ..errors import stepping_aside
from ..ranks import is_sharded
from ..runs.reference_model import gathered_under_zero3
from ..trl_internals import swaps
from .base_weights import NEUTRAL_STARTS

_NOT_OF_THE_FORWARD_PASS = re.compile(r"_.*|.*_token_id|dtype|use_cache|architectures|transformers_version")
REFERENCE_ADAPTER = "ref"  # TRL's name for it


@contextmanager
def made_from(policy: Any, has_kl: bool, gets_an_adapter: bool, is_trls_init: bool) -> Iterator[None]:
    """Around TRL's `__init__`, which makes the reference. `policy` is the model as it was given."""
    if isinstance(policy, str) or not has_kl or (gets_an_adapter and not is_peft_model(policy)):
        yield
    elif is_peft_model(policy):
        _drop_reference_adapter(policy)  # an earlier trainer's
        yield
    else:
        is_trained = any(parameter.requires_grad for parameter in policy.parameters())
        with (
            swaps.reference_loaded_by(lambda load: _copy_of(getattr(policy, "_orig_mod", policy), load), is_trls_init)
            if is_trained
            else nullcontext()
        ):
            yield


@stepping_aside("the copy of the adapter as it starts, so the KL term's reference is the base model")
def match_reference_adapter(model: Any) -> None:
    """After TRL's `__init__`: make the frozen adapter `ref` a copy of the active one, wherever one is needed."""
    if len(model.active_adapters) != 1 or model.active_peft_config.is_prompt_learning:
        return
    active, config = model.active_adapters[0], model.active_peft_config
    starts_as_the_base = getattr(config, "init_lora_weights", getattr(config, "init_weights", True)) in NEUTRAL_STARTS
    if active != "default":  # the only one that TRL looks at, and copies if it has been trained
        _drop_reference_adapter(model)
        starts_as_the_base = starts_as_the_base and is_adapter_zero_initialized(model, active)
    if REFERENCE_ADAPTER not in model.peft_config and starts_as_the_base:
        return
    if REFERENCE_ADAPTER not in model.peft_config:
        model.add_adapter(REFERENCE_ADAPTER, _without_initialization(config))
    parameters = dict(model.named_parameters())
    for name, parameter in parameters.items():
        source = re.sub(rf"\.{REFERENCE_ADAPTER}(?=\.|$)", f".{active}", name)
        if source != name and source in parameters:
            parameter.requires_grad_(False).data = parameters[source].detach().clone()


def _drop_reference_adapter(model: Any) -> None:
    if REFERENCE_ADAPTER in model.peft_config and REFERENCE_ADAPTER not in model.active_adapters:
        model.delete_adapter(REFERENCE_ADAPTER)


def _without_initialization(config: Any) -> Any:
    """PiSSA and its like take their start out of the base weights. For a copy, that must not happen again."""
    config = copy.deepcopy(config)
    if hasattr(config, "init_lora_weights"):
        config.init_lora_weights = True
    return config


def _copy_of(policy: Any, load: Callable[[], Any]) -> Any:
    """The files are tried first. Weights that are loaded from them, and are right, stay shared by a node's ranks."""
    loaded = None
    with suppress(OSError, ValueError):  # such as a model that was never saved
        loaded = load()
    with stepping_aside("the copy of the model as it starts, so the KL term's reference is the model in its files"):
        reference = loaded if loaded is not None and _are_built_alike(loaded, policy) else _empty_model_like(policy)
        if _shapes(reference) != _shapes(policy) and not is_sharded(policy):  # it has layers that its config lacks
            return copy.deepcopy(policy).eval()
        sources = _tensors(policy)
        for name, target in _tensors(reference).items():
            if not (target.is_meta or sources[name].is_meta):  # an offloaded weight stays the files'
                _copy_from_main_rank(sources[name], target)
        return reference
    return load() if loaded is None else loaded


def _are_built_alike(one: Any, other: Any) -> bool:
    """A setting that was given at loading, such as `rope_parameters`, need not show in any tensor."""

    def settings(config: dict[str, Any]) -> dict[str, Any]:
        kept = {key: value for key, value in config.items() if not _NOT_OF_THE_FORWARD_PASS.fullmatch(str(key))}
        return {key: settings(value) if isinstance(value, dict) else value for key, value in kept.items()}

    return _shapes(one) == _shapes(other) and settings(one.config.to_dict()) == settings(other.config.to_dict())


def _empty_model_like(policy: Any) -> Any:
    """With the adapters that transformers' own `add_adapter` has put into it, if any."""
    model = type(policy)._from_config(copy.deepcopy(policy.config), dtype=policy.dtype)
    if getattr(policy, "_hf_peft_config_loaded", False):
        for name, config in policy.peft_config.items():
            model.add_adapter(_without_initialization(config), name)
        model.set_adapter(policy.active_adapters())
    return model.eval()


def _tensors(model: torch.nn.Module) -> dict[str, torch.Tensor]:
    return dict(model.named_parameters()) | dict(model.named_buffers())


def _shapes(model: torch.nn.Module) -> dict[str, tuple[int, ...]]:
    return {name: tuple(getattr(tensor, "ds_shape", tensor.shape)) for name, tensor in _tensors(model).items()}


@torch.no_grad()
def _copy_from_main_rank(source: Any, target: Any) -> None:
    """Under FSDP, only the main rank may have loaded the weights. Training starts from that rank's in any case."""
    state = PartialState()
    with gathered_under_zero3(source, modifies=False), gathered_under_zero3(target, modifies=True):
        values = source.full_tensor() if isinstance(source, DTensor) else source
        differs = state.is_main_process and not torch.equal(values.to(target), target)
        # Some versions of transformers give the other ranks zeros, in the reference too.
        of_ranks = gather_object([(differs, float(target.sum(dtype=torch.float32)))])
        if set(of_ranks) != {(False, of_ranks[0][1])}:
            sent = values.to(state.device) if state.is_main_process else torch.empty_like(values, device=state.device)
            target.copy_(broadcast(sent.contiguous()))
