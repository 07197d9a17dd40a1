"""Layers that launch fewer operators while decoding, and compute what they did before.

On a GPU, a small model's decoding step takes about as long as Python needs to launch its operators. PEFT's LoRA
layers launch about half of them.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from peft.tuners.lora import LoraLayer
from torch.nn.modules import module as torch_module

from ...trl_internals.patching import shadowed

Forward = Callable[[torch.Tensor], torch.Tensor]

# PEFT's methods that compute `base(x) + B(A(x)) * scaling`, as (module, name).
_LINEAR_LORA_FORWARDS = {
    ("peft.tuners.lora.layer", "Linear.forward"),
    ("peft.tuners.lora.bnb", "Linear4bit.forward"),
    ("peft.tuners.lora.bnb", "Linear8bitLt.forward"),
}


@contextmanager
def lean_layers(model: torch.nn.Module) -> Iterator[None]:
    """Give the model's plain LoRA layers a cheaper `forward`, for one call of `generate`.

    The weights and the choice of adapter must not change inside the block, and no gradient may be taken in it.
    Any layer that does more than the plain formula, or that a hook watches, stays as it is.
    """
    modules = list(model.modules())
    has_global_hooks = torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks
    with ExitStack() as patches:
        patches.enter_context(_keeping_cast_weights(next(model.parameters()).device.type))
        if not has_global_hooks and not any(map(_is_compiled, modules)):  # each new `forward` would be compiled again
            for module in modules:
                if forward := _lean_lora(module):
                    patches.enter_context(shadowed(module, forward=forward))
        yield


def _keeping_cast_weights(device_type: str) -> AbstractContextManager[Any]:
    """Under mixed precision, each forward pass casts every float32 weight to 16 bits.

    Autocast keeps those copies until its outermost block ends. This block changes no setting, but outlasts all tokens.
    """
    if not torch.amp.is_autocast_available(device_type):
        return nullcontext()
    return torch.autocast(device_type, enabled=torch.is_autocast_enabled(device_type))


def _lean_lora(layer: Any) -> Forward | None:
    """PEFT casts and scales for every token. Here that is done once, so the adapter adds two matrix products.

    The adapter is not merged into the base weights. In bfloat16 that would round small updates away, and a quantized
    base cannot take it.
    """
    if not isinstance(layer, LoraLayer) or not (adapters := _plain_adapters(layer)):
        return None
    base_forward = _bound_forward(layer.base_layer)
    down = torch.cat([layer.lora_A[name].weight for name in adapters]).T
    up = torch.cat([layer.lora_B[name].weight * layer.scaling[name] for name in adapters], dim=1).T
    in_features, out_features = len(down), up.shape[1]

    def forward(hidden: torch.Tensor) -> torch.Tensor:
        nonlocal down, up
        rows = hidden.reshape(-1, in_features)
        output = base_forward(rows)
        dtype = output.dtype  # only the base layer can tell, since it may be quantized or under autocast
        if up.dtype != dtype:
            down, up = down.to(dtype), up.to(dtype)
        low_rank = rows.mm(down)
        output.addmm_(low_rank if low_rank.dtype == dtype else low_rank.to(dtype), up)
        return output.view(*hidden.shape[:-1], out_features)

    return forward


def _bound_forward(base: Any) -> Forward:
    """A module looks its weights up at every call, which takes as long as launching an operator."""
    if _origin(type(base).forward) != ("torch.nn.modules.linear", "Linear.forward"):
        return base.forward
    weight, bias = base.weight, base.bias
    return lambda rows: torch.nn.functional.linear(rows, weight, bias)


def _plain_adapters(layer: Any) -> list[str]:
    """The names of the layer's active adapters. It is empty unless all are plain LoRA."""
    if _origin(type(layer).forward) not in _LINEAR_LORA_FORWARDS or layer.disable_adapters or layer.merged:
        return []
    if any(map(_is_hooked, layer.modules())):
        return []
    active = [name for name in layer.active_adapters if name in layer.lora_A]
    return active if all(_is_plain(layer, name) for name in active) else []


def _is_plain(layer: Any, adapter: str) -> bool:
    dropout = layer.lora_dropout[adapter]
    drops_nothing = type(dropout) is torch.nn.Identity or (
        type(dropout) is torch.nn.Dropout and not (dropout.training and dropout.p)
    )
    matrices = (layer.lora_A[adapter], layer.lora_B[adapter])
    are_only_matrices = all(type(matrix) is torch.nn.Linear and matrix.bias is None for matrix in matrices)
    return drops_nothing and are_only_matrices and adapter not in layer.lora_variant  # a variant is DoRA or the like


def _origin(function: Any) -> tuple[str, str] | None:
    """The module and the name of its code. A patch that uses `functools.wraps` copies only the function's own names."""
    if not inspect.isfunction(function):
        return None
    return function.__globals__.get("__name__", ""), function.__code__.co_qualname


def _is_hooked(module: torch.nn.Module) -> bool:
    """accelerate hooks a module by replacing its `forward`."""
    return bool(module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))


def _is_compiled(module: torch.nn.Module) -> bool:
    return module._compiled_call_impl is not None or "_orig_mod" in module._modules
