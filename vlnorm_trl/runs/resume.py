"""Choosing the checkpoint to resume, and letting the settings in force win over those that it holds."""

import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object, send_to_device
from torch.optim.lr_scheduler import LambdaLR
from transformers import TrainerState
from transformers.trainer_callback import ExportableState

from ..batches import Batch
from ..config import VLNormGRPOConfig
from ..errors import InputError
from . import run_folder


def checkpoint_to_resume(args: VLNormGRPOConfig, wanted: str | Path | bool | None) -> Path | None:
    run = Path(args.output_dir)
    last = run_folder.last_complete_checkpoint(run)
    if not wanted:
        if last and args.save_strategy != "no":
            raise InputError(
                f"{run} holds checkpoints of another run, which this one would overwrite. "
                "Pass resume_from_checkpoint=True, or choose another output_dir."
            )
        return None
    checkpoint = last if wanted is True else Path(wanted)
    if checkpoint is None or not run_folder.is_complete(checkpoint):
        raise InputError(f"There is no complete checkpoint to resume in {checkpoint or run}.")
    return checkpoint


def without_tied_weights(missing_keys: Sequence[str], model: torch.nn.Module) -> list[str]:
    """A tied weight, such as `lm_head.weight`, is stored under one of its names. Loading that one sets them all."""
    parameters = dict(model.named_parameters(remove_duplicate=False))
    loaded = {id(parameters[name]) for name in parameters.keys() - set(missing_keys)}
    return [name for name in missing_keys if id(parameters.get(name)) not in loaded]


def optimizer_settings(optimizer: Any) -> list[dict[str, Any]]:
    """Of each parameter group of a new optimizer, before a checkpoint overwrites them."""
    for group in optimizer.param_groups:
        group.setdefault("initial_lr", group["lr"])
    keys = ("initial_lr", "weight_decay", "betas", "eps")
    return [{key: group[key] for key in keys if key in group} for group in optimizer.param_groups]


def apply_optimizer_settings(optimizer: Any, scheduler: Any, settings: Sequence[dict[str, Any]]) -> None:
    """The schedule keeps its place, and the optimizer its moments."""
    scheduler, groups = getattr(scheduler, "scheduler", scheduler), optimizer.param_groups
    for group, wanted in zip(groups, settings, strict=True):
        if stored := group.get("initial_lr"):
            group["lr"] *= wanted["initial_lr"] / stored
        group.update(wanted)
    if hasattr(scheduler, "base_lrs"):
        scheduler.base_lrs = [wanted["initial_lr"] for wanted in settings]
    # These give the rate as a function of the step, so a new length or shape of the schedule counts at once too.
    if isinstance(scheduler, LambdaLR):
        rates = [
            base * rule(scheduler.last_epoch)
            for base, rule in zip(scheduler.base_lrs, scheduler.lr_lambdas, strict=True)
        ]
    elif type(scheduler).__module__.startswith("deepspeed"):
        rates = scheduler.get_lr()
    else:
        rates = [group["lr"] for group in groups]
    for group, rate in zip(groups, rates, strict=True):
        group["lr"] = rate
    scheduler._last_lr = rates


def restore_callback_attributes(callbacks: Sequence[Any], stored: dict[str, Any]) -> None:
    """Give each stateful callback what it has counted, such as early stopping's patience. Its arguments stay."""
    for name, states in stored.items():
        of_this_class = [callback for callback in callbacks if type(callback).__name__ == name]
        # For several callbacks of one class, the Trainer appends their states to a list at every save.
        latest = states[-len(of_this_class) :] if isinstance(states, list) else [states]
        for callback, state in zip(of_this_class, latest, strict=False):
            if isinstance(callback, ExportableState):
                for attribute, value in state.get("attributes", {}).items():
                    setattr(callback, attribute, value)


def callback_states(callbacks: Sequence[Any]) -> dict[str, Any]:
    """An entry for each stateful callback. The Trainer fails to save one that was added on resuming."""
    stateful = [callback for callback in callbacks if isinstance(callback, ExportableState)]
    return TrainerState(stateful_callbacks=stateful).stateful_callbacks


def save_micro_batches(checkpoint: Path, batches: list[Batch], args: VLNormGRPOConfig) -> None:
    """This rank's share of the generation batch in training, so that a resumed run can go on inside it."""
    stored = {"settings": _batch_settings(args), "batches": send_to_device(batches, "cpu")}
    torch.save(stored, checkpoint / f"micro_batches_{args.process_index}.pt")


def load_micro_batches_on_all_ranks(checkpoint: Path, args: VLNormGRPOConfig) -> list[Batch] | None:
    """None unless every rank has its own, made under the settings in force. All ranks must call it."""
    try:
        stored = torch.load(checkpoint / f"micro_batches_{args.process_index}.pt", weights_only=True)
    except (FileNotFoundError, pickle.UnpicklingError):  # the latter if a subclass has put objects in its batch
        stored = {}
    fits = stored.get("settings") == _batch_settings(args) and not args.ignore_data_skip
    return send_to_device(stored["batches"], args.device) if all(gather_object([fits])) else None


def _batch_settings(args: VLNormGRPOConfig) -> str:
    layout = ("world_size", "per_device_train_batch_size", "gradient_accumulation_steps", "steps_per_generation")
    entries = ("num_iterations", "beta", "use_vllm", "vllm_importance_sampling_correction", "aggregation", "vl_alpha")
    return " ".join(str(getattr(args, name)) for name in (*layout, *entries))
