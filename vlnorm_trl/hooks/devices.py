"""Settings that the machine decides."""

import torch

from ..config import VLNormGRPOConfig
from .processes import logger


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
    if args.use_vllm and args.vllm_enable_sleep_mode and not torch.accelerator.is_available():
        if args.process_index == 0:
            logger.warning("vLLM's sleep mode needs a GPU. Running without it.")
        args.vllm_enable_sleep_mode = False
