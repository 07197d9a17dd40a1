"""Spare LoRA layers two casts of their input that cancel out."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from peft.tuners import lora

from ..trl_internals.patching import Wrapper, shadowed


@contextmanager
def without_round_trip_casts(model: torch.nn.Module) -> Iterator[None]:
    """PEFT casts a layer's input to the adapter's float32, and autocast then casts it back to 16 bits.

    That gives the same values, but each layer keeps its own copy of them for the backward pass.
    """
    modules: list[Any] = list(model.modules())
    with ExitStack() as patches:
        for layer in modules:
            if type(layer) is lora.Linear and not layer.lora_variant:
                cast = partial(_cast_unless_autocast_will, layer._cast_input_dtype)
                patches.enter_context(shadowed(layer, _cast_input_dtype=cast))
        yield


def _cast_unless_autocast_will(cast: Wrapper, hidden: torch.Tensor, dtype: torch.dtype) -> Any:
    device_type = hidden.device.type
    is_autocast = torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type)
    return hidden if is_autocast and hidden.dtype == torch.get_autocast_dtype(device_type) else cast(hidden, dtype)
