"""How much memory is in use, and what to do when it runs out."""

import re
import socket
import traceback
from typing import Any

import psutil
import torch
from accelerate.utils import gather_object

from ..config import VLNormGRPOConfig


def meter_of(device: torch.device) -> Any:
    """torch's module for this kind of device, if that can tell its memory."""
    module = getattr(torch, device.type, None)
    return module if hasattr(module, "mem_get_info") else None


def device_peak(meter: Any) -> tuple[int, int]:
    """The most bytes in use since torch's peak was reset, and all that there are. The driver is asked, since torch
    counts as reserved what a sleeping vLLM has given back."""
    free, total = meter.mem_get_info()
    return total - free + meter.max_memory_reserved() - meter.memory_reserved(), total


def host_peak_of_all_ranks() -> str:
    """Of the fullest node, loading included. Pages that its processes share count in each."""
    import resource

    local = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)
    peaks = gather_object([(socket.gethostname(), local)])
    fullest = max(sum(peak for other, peak in peaks if other == node) for node, _ in peaks)
    return f"at most {fullest / 1e9:.1f} of {psutil.virtual_memory().total / 1e9:.0f} GB of a node's host memory"


def cure_for(error: BaseException, args: VLNormGRPOConfig) -> str | None:
    """None if memory is not the cause. vLLM raises plain errors, whose text says which way its share must move."""
    frames = traceback.extract_tb(error.__traceback__)
    functions, text = {frame.name for frame in frames}, " ".join(str(error).split())
    names_memory = re.search(
        r"out of memory|allocate memory|(available|free|enough( GPU)?) memory|memory.utilization", text, re.I
    )
    if not (isinstance(error, MemoryError | torch.OutOfMemoryError) or names_memory):
        return cure_for(error.__cause__, args) if error.__cause__ else None
    if re.search(r"increas\w+ `?gpu.memory.utilization", text, re.I):
        return "vLLM's share cannot hold its weights and one response. Raise `vllm_gpu_memory_utilization`."
    if "_init_vllm" in functions:
        return "vLLM cannot get its share of the memory. Lower `vllm_gpu_memory_utilization`, or free the device."
    if "_generate" in functions:
        key = "vllm_gpu_memory_utilization" if args.use_vllm else "max_rows_per_generate"
        return f"Sampling ran out of memory. Lower `{key}`."
    # A sleeping engine holds next to nothing.
    holds_memory = args.use_vllm and args.vllm_mode == "colocate" and not args.vllm_enable_sleep_mode
    vllm = " Or set `vllm_enable_sleep_mode`, or lower `vllm_gpu_memory_utilization`." if holds_memory else ""
    if "build_trainer" in functions or "_step" in functions:
        return f"The weights and the optimizer's state do not fit. Shard them with `zero3`, or set `use_peft`.{vllm}"
    key = "max_tokens_per_pass" if args.max_tokens_per_pass else "per_device_train_batch_size"
    if not args.max_tokens_per_pass and args.per_device_train_batch_size == 1:
        key = "max_completion_length"
    return f"A micro-batch ran out of memory. Lower `{key}`, and keep `activation_checkpointing` on.{vllm}"
