"""What the machine decides, and what a run needs of it."""

import socket
import time
import uuid
from pathlib import Path

import torch
from accelerate import PartialState
from accelerate.utils import gather_object

from ..config import VLNormGRPOConfig
from ..errors import InputError
from ..ranks import logger
from ..trl_internals import hub_kernels, run_patches
from .run_folder import write_atomically

SHARING_SECONDS = 10  # for a network file system to show a new file


def vllm_can_sleep() -> bool:
    return torch.accelerator.is_available()


def fit_to_machine(args: VLNormGRPOConfig, loads_a_model: bool) -> None:
    """One process uses one device unless `device_map` says otherwise, and vLLM sleeps only where it can."""
    hub_kernels.do_without_kernels_that_fail_to_load()
    loading = args.model_init_kwargs or {}
    if args.n_gpu > 1:
        if not loading.get("device_map"):
            logger.warning(
                f"This process uses one of the {args.n_gpu} devices that it sees. To use all, start a process for "
                "each with `accelerate launch`, or spread the model with `model_init_kwargs: {device_map: auto}`."
            )
        run_patches.use_one_device(args)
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
        run_patches.hide_idle_warnings_of_deepspeed()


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
