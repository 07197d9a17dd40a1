"""The patches of transformers' SDPA attention, each with its reason."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import torch
from torch.backends import cuda
from transformers import AttentionInterface
from transformers.integrations import sdpa_attention
from transformers.masking_utils import ALL_MASK_ATTENTION_FUNCTIONS

from .patching import Wrapper, patch_method, shadowed

_DEVICE_TYPE = "cuda"


def masks_made_by(make_mask: Callable[..., Any]) -> AbstractContextManager[Any]:
    """A model tells its rule of attention, such as a sliding window, only to the function that makes its masks."""
    return shadowed(ALL_MASK_ATTENTION_FUNCTIONS, _local_mapping={"sdpa": make_mask})


def wrap_sdpa(wrapper: Wrapper) -> None:
    """Send every layer's attention through `wrapper`. It stays, since checkpointing runs the layers again later."""
    sdpa = AttentionInterface()["sdpa"]
    if getattr(sdpa, "func", None) is not wrapper:
        AttentionInterface.register("sdpa", partial(wrapper, sdpa))


@cache  # once in a process
def repeat_keys_without_a_grouped_kernel() -> None:
    """Without an attention mask, transformers hands grouped queries to torch as they are.

    On a T4 or V100, and in float32 on any GPU, only the math kernel takes them, and its memory grows with the square of
    the length. With the keys and values repeated, as under a mask, the memory-efficient kernel does.
    """
    patch_method(sdpa_attention, "use_gqa_in_sdpa", _only_with_a_fused_kernel)


def _only_with_a_fused_kernel(use_gqa: Callable[..., bool], mask: Any, key: torch.Tensor, *rest: Any) -> bool:
    if not use_gqa(mask, key, *rest):
        return False
    if key.device.type != _DEVICE_TYPE:
        return True
    dtype = torch.get_autocast_dtype(_DEVICE_TYPE) if torch.is_autocast_enabled(_DEVICE_TYPE) else key.dtype
    return _has_grouped_kernel(key.device, dtype, key.shape[-1])


@torch.compiler.assume_constant_result
def _has_grouped_kernel(device: torch.device, dtype: torch.dtype, head_size: int) -> bool:
    return _ask_torch(device, dtype, head_size)


@cache
def _ask_torch(device: torch.device, dtype: torch.dtype, head_size: int) -> bool:
    query, key = (torch.empty(1, heads, 128, head_size, device=device, dtype=dtype) for heads in (4, 2))
    causal_and_grouped = cuda.SDPAParams(query, key, key, None, 0.0, True, True)
    return cuda.can_use_flash_attention(causal_and_grouped) or cuda.can_use_efficient_attention(causal_and_grouped)
