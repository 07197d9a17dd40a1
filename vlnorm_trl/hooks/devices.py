"""Settings that the machine decides."""

import torch
from accelerate.state import AcceleratorState
from accelerate.utils import is_peft_model

from ..config import VLNormGRPOConfig
from .processes import logger


def vllm_can_sleep() -> bool:
    return torch.accelerator.is_available()


def fit_to_machine(args: VLNormGRPOConfig, loads_a_model: bool) -> None:
    """One process uses one device unless `device_map` says otherwise, and vLLM sleeps only where it can."""
    loading = args.model_init_kwargs or {}
    if args.n_gpu > 1:
        if not loading.get("device_map"):
            logger.warning(
                f"This process uses one of the {args.n_gpu} devices that it sees. To use all, start a process for "
                "each with `accelerate launch`, or spread the model with `model_init_kwargs: {device_map: auto}`."
            )
        args._n_gpu = 1  # or the Trainer would use nn.DataParallel
        spreads = True
    else:
        spreads = args.world_size > 1 and args.device.type != "cpu"
    if spreads and loads_a_model:
        args.model_init_kwargs = {"device_map": None, **loading}  # TRL's default is "auto"
    if args.use_vllm and args.vllm_enable_sleep_mode and not vllm_can_sleep():
        if args.process_index == 0:
            logger.warning("vLLM's sleep mode needs a GPU. Running without it.")
        args.vllm_enable_sleep_mode = False


def keep_adapters_in_float32(model: torch.nn.Module, given: dict[str, torch.Tensor]) -> None:
    """On a quantized model TRL rounds them to bfloat16, where a small update is lost. `given` has those from before."""
    if is_peft_model(model) and getattr(model, "is_quantized", False):
        for name, parameter in model.named_parameters():
            if parameter.requires_grad:
                is_a_layer = ".modules_to_save." in name  # it must suit the layers around it, unless under autocast
                dtype = model.dtype if is_a_layer and AcceleratorState().mixed_precision == "no" else torch.float32
                parameter.data = given.get(name, parameter.data).to(parameter.device, dtype)  # type: ignore[arg-type]
