"""What to do where a recipe asks for bfloat16 and the device can only emulate it, as a T4 or an older CPU does."""

import os
from collections.abc import Mapping
from typing import Any

import torch

from ..config import VLNormGRPOConfig
from ..ranks import logger

FIRST_CAPABILITY_WITH_BFLOAT16 = 8  # Ampere


def with_native_precision(values: Mapping[str, Any], updates: bool) -> dict[str, Any]:
    """The recipe's values, with a precision that this machine computes natively.

    On a CPU without bfloat16, `dtype: auto` becomes float32, and `bf16` is turned off. On a GPU without bfloat16:

    - `bf16`, which is TRL's default, becomes `fp16`. That brings a gradient scaler with it.
    - Frozen bfloat16 weights become float16. PEFT keeps the adapters in float32.
    - Trained bfloat16 weights become float32, because the scaler refuses float16 gradients.

    `values` is not changed. A run stores it, and so chooses again when it is resumed or evaluated on another GPU.
    `updates` says whether the model will be trained.
    """
    loading = values.get("model_init_kwargs") or {}
    if values.get("use_cpu") and values.get("dtype") == "auto" and "dtype" not in loading and not cpu_has_bfloat16():
        _say("This CPU has no native bfloat16, so the model is loaded and trained in float32.")
        return {**values, "dtype": "float32", "bf16": False}
    gpu = None if values.get("use_cpu") else _gpu_without_bfloat16()
    if gpu is None:
        return dict(values)

    dtype = loading.get("dtype", values.get("dtype"))
    computes_in_bf16 = not values.get("fp16") if values.get("bf16") is None else values["bf16"]
    # `auto` takes the checkpoint's type, which is bfloat16 for nearly every model.
    loads_bf16 = dtype == "bfloat16" or (dtype == "auto" and (computes_in_bf16 or values.get("fp16")))
    if not (computes_in_bf16 or loads_bf16):
        return dict(values)

    # Also for `bf16: false` on 16-bit weights. Without the scaler, small float16 gradients would round to zero.
    fitted = {**values, "bf16": False, "fp16": True}
    message = f"The GPU ({gpu}) has no native bfloat16, so this run computes in float16 (`fp16: true`)."
    if loads_bf16:
        trains_only_adapters = values.get("use_peft") and not values.get("lora_modules_to_save")
        fitted["dtype"] = "float16" if trains_only_adapters or not updates else "float32"
        if "dtype" in loading:
            fitted["model_init_kwargs"] = {**loading, "dtype": fitted["dtype"]}
        message += f" The model's weights are loaded in {fitted['dtype']}."
    _say(message)
    return fitted


def _say(message: str) -> None:
    if int(os.environ.get("RANK", 0)) == 0:
        logger.warning(message)


def warn_of_bfloat16_on_a_cpu(training: VLNormGRPOConfig, dtype: str | None) -> None:
    """A recipe for a GPU may be tried on a CPU first. Where that CPU emulates bfloat16, the run seems to hang."""
    if training.device.type == "cpu" and (training.bf16 or dtype == "bfloat16") and not cpu_has_bfloat16():
        _say(
            "This run uses bfloat16 on a CPU that has to emulate it, which is very slow. For float32, pass "
            "`--dtype float32 --bf16 false`."
        )


def cpu_has_bfloat16() -> bool:
    """Whether torch finds x86's instructions for it. An Arm CPU counts as having none."""
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


def _gpu_without_bfloat16() -> str | None:
    """The name of such a GPU, if a rank on this node uses one.

    `torch.cuda.is_bf16_supported()` cannot tell: by default it counts emulation as support.
    """
    if not torch.cuda.is_available() or torch.version.hip:  # AMD's capability numbers mean something else
        return None
    gpus_in_use = min(int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count())
    for index in range(gpus_in_use):
        properties = torch.cuda.get_device_properties(index)
        if properties.major < FIRST_CAPABILITY_WITH_BFLOAT16:
            return properties.name
    return None
