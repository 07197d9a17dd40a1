"""How much of a GPU a sleeping vLLM may take when it wakes. docs/vllm.md works through this arithmetic.

The engine sleeps during updates. So its share has to fit beside what the trainer keeps between them, not beside the
trainer's peak.
"""

import math
from typing import Any, NamedTuple

import torch

from ...config import VLNormGRPOConfig
from ...ranks import logger

GIB = 2**30
# Estimates: the CUDA context and NCCL's buffers; and vLLM's activations and CUDA graphs.
OUTSIDE_BOTH, ENGINE_OVERHEAD = 3 * GIB, 2 * GIB


class ModelBytes(NamedTuple):
    trained_parameters: int
    frozen_bytes: int  # with those of a reference model
    engine_weight_bytes: int


def resting_bytes(model: ModelBytes, sharding: str, ranks: int) -> float:
    """What one rank's trainer holds between updates, with float32 weights and AdamW.

    `sharding` is `ddp`, `zero2`, `zero3` or `fsdp2`.
    """
    adam, float32, bfloat16 = 8, 4, 2  # bytes for each trained parameter
    per_parameter = {
        "ddp": float32 + adam + (float32 if ranks > 1 else 0),  # the last is DDP's gradient buckets
        "zero2": bfloat16 + (float32 + adam) / ranks,
        "zero3": (bfloat16 + bfloat16 + float32 + adam) / ranks,  # the second is its gradient buffer
        "fsdp2": (float32 + adam) / ranks,
    }[sharding]
    frozen = model.frozen_bytes / ranks if sharding in ("zero3", "fsdp2") else model.frozen_bytes
    return model.trained_parameters * per_parameter + frozen


def share_that_fits(wanted: float, card_bytes: float, resting: float) -> float:
    """The largest `vllm_gpu_memory_utilization` up to `wanted` that leaves the trainer its resting state."""
    free_share = (card_bytes - resting - OUTSIDE_BOTH) / card_bytes
    return min(wanted, math.floor(100 * free_share) / 100)


def cache_bytes(share: float, card_bytes: float, model: ModelBytes) -> float:
    """What is left of the engine's share for the KV cache."""
    return share * card_bytes - model.engine_weight_bytes - ENGINE_OVERHEAD


def card_bytes_of(device: torch.device) -> int | None:
    module = getattr(torch, device.type, None)
    return module.mem_get_info(device)[1] if module is not None and hasattr(module, "mem_get_info") else None


def fitted_share(
    wanted: float, args: VLNormGRPOConfig, accelerator: Any, model: torch.nn.Module, has_reference: bool
) -> float:
    """`wanted`, or less where the engine could not wake at that share. It stays where the arithmetic does not apply."""
    card_bytes, sharding = card_bytes_of(args.device), _sharding(accelerator)
    optimizer = str(getattr(args.optim, "value", args.optim))
    is_plain_adam = optimizer in ("adamw_torch", "adamw_torch_fused")
    if not (card_bytes and sharding and is_plain_adam and args.vllm_enable_sleep_mode):
        return wanted

    # Under ZeRO-3, a parameter has only its shard, and its full size in `ds_numel`.
    parameters = [(getattr(p, "ds_numel", p.numel()), p.element_size(), p.requires_grad) for p in model.parameters()]
    if sharding in ("ddp", "fsdp2") and any(is_trained and size != 4 for _, size, is_trained in parameters):
        return wanted
    frozen = sum(count * size for count, size, is_trained in parameters if not is_trained)
    reference = sum(count * size for count, size, _ in parameters) if has_reference else 0
    sizes = ModelBytes(
        trained_parameters=sum(count for count, _, is_trained in parameters if is_trained),
        frozen_bytes=frozen + reference,
        engine_weight_bytes=2 * sum(count for count, _, _ in parameters) // args.vllm_tensor_parallel_size,
    )
    share = share_that_fits(wanted, card_bytes, resting_bytes(sizes, sharding, args.world_size))
    # If no share fits, the estimate must not stop a run that might have worked, such as one that only evaluates.
    return share if cache_bytes(share, card_bytes, sizes) > 0 else wanted


def _sharding(accelerator: Any) -> str | None:
    """None where something is offloaded, or sharded in another way."""
    state = accelerator.state
    if plugin := getattr(state, "deepspeed_plugin", None):
        zero = plugin.deepspeed_config.get("zero_optimization", {})
        offloads = any(
            zero.get(key, {}).get("device", "none") != "none" for key in ("offload_optimizer", "offload_param")
        )
        return None if offloads else {1: "zero2", 2: "zero2", 3: "zero3"}.get(zero.get("stage"))
    if plugin := getattr(state, "fsdp_plugin", None):
        offloads = type(plugin.cpu_offload).__name__ == "CPUOffloadPolicy"
        return "fsdp2" if plugin.fsdp_version == 2 and not offloads else None
    return "ddp"


def say_lowered(wanted: float, share: float) -> None:
    logger.warning(
        f"vLLM gets {share:g} of each GPU, and not the {wanted:g} of `vllm_gpu_memory_utilization`. By our estimate, "
        "more would not fit beside the trainer's weights and optimizer. The `zero3` and `fsdp2` configs leave it more."
    )
