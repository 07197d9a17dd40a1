"""What the machine decides, and what a run needs of it."""

import logging
import socket
import time
import uuid
import warnings
from pathlib import Path

import torch
from accelerate import PartialState
from accelerate.utils import gather_object

from ..config import VLNormGRPOConfig
from ..errors import InputError
from ..ranks import logger
from .run_folder import write_atomically

SHARING_SECONDS = 10  # for a network file system to show a new file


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
    if args.deepspeed_plugin:
        _hide_idle_warnings_of_deepspeed()


def _hide_idle_warnings_of_deepspeed() -> None:
    """A user can do nothing about either, and neither changes a result."""
    # DeepSpeed calls collectives that torch has renamed. Every rank would say so at every step.
    warnings.filterwarnings("ignore", r"`torch\.distributed\.\w+` is deprecated", FutureWarning)
    logging.getLogger("accelerate.accelerator").addFilter(_is_not_about_accumulation)


def _is_not_about_accumulation(record: logging.LogRecord) -> bool:
    """The Trainer counts micro-batches itself, so it always tells Accelerate that there is one to a step."""
    return "GradientAccumulationPlugin has 1," not in record.getMessage()


def check_all_ranks_see(folder: Path) -> None:
    """Each rank writes its part of a checkpoint, and reads the others' on resuming. All ranks must call it."""
    state = PartialState()
    if state.num_processes == 1:
        return
    names = gather_object([f"_probe-{uuid.uuid4().hex}"])
    probe = folder / names[0]  # all ranks look for the name that rank 0 chose
    if state.is_main_process:
        write_atomically(probe, "")
    state.wait_for_everyone()
    deadline = time.monotonic() + SHARING_SECONDS
    while not probe.exists() and time.monotonic() < deadline:
        time.sleep(0.2)
    blind = gather_object([] if probe.exists() else [f"{state.process_index} on {socket.gethostname()}"])
    if state.is_main_process:
        probe.unlink()
    if blind:
        raise InputError(
            f"Rank {blind[0]} does not see the same output folder as rank 0: a file written to {folder} did not "
            "appear there. Give an `output_dir` on a file system that all nodes share."
        )
