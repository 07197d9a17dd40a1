"""What is read from, or put into, the private state of a `GRPOTrainer`."""

import math
from typing import Any

import torch
from trl import GRPOTrainer

from ..batches import Batch
from .metrics import MetricLists
from .patching import Wrapper, assign, patch_method


def start_counting_steps(trainer: GRPOTrainer) -> None:
    """An earlier call of `train` leaves its own count and its last batch."""
    assign(trainer, "_step", 0)
    assign(trainer, "_buffered_inputs", None)


def needs_a_batch(trainer: GRPOTrainer) -> bool:
    """Whether TRL's `_prepare_inputs` is about to make a generation batch. This repeats its rule."""
    return not (trainer.model.training and is_inside_a_batch(trainer) and trainer._buffered_inputs is not None)


def restore_step_count(trainer: GRPOTrainer) -> None:
    """After a resume, TRL restores its count of micro-batches only if it has no batch, and we may hand it one."""
    if trainer._buffered_inputs is None and not trainer.args.ignore_data_skip:
        assign(trainer, "_step", trainer.state.global_step * trainer.args.gradient_accumulation_steps)


def mark_vllm_weights_stale(trainer: GRPOTrainer) -> None:
    """TRL syncs vLLM when the step count changes. Loading a checkpoint can change the weights and leave the count."""
    if hasattr(trainer, "vllm_generation"):
        assign(trainer, "_last_loaded_step", -1)


def is_inside_a_batch(trainer: GRPOTrainer) -> bool:
    """Whether micro-batches of the latest generation batch are still to be trained on."""
    return trainer._step % (trainer.args.steps_per_generation * trainer.num_iterations) != 0


def batch_counts(trainer: GRPOTrainer) -> tuple[int, int]:
    """The generation batches that have been trained on, and those that are left, with the next one."""
    micro_batches_per_batch = trainer.args.steps_per_generation * trainer.num_iterations
    done = trainer._step // micro_batches_per_batch
    in_run = math.ceil(trainer.state.max_steps * trainer.args.gradient_accumulation_steps / micro_batches_per_batch)
    return done, max(1, in_run - done)


def metrics(trainer: GRPOTrainer) -> MetricLists:
    """What TRL averages at the next log: of training or of evaluation, as the model's mode says."""
    return trainer._metrics["train" if trainer.model.training else "eval"]


def micro_batches(trainer: GRPOTrainer) -> list[Batch]:
    """This rank's micro-batches of the generation batch in training."""
    return trainer._buffered_inputs


def finish_gradient(trainer: GRPOTrainer) -> None:
    """What the Trainer does between the last backward pass and the optimizer, which undoes fp16's loss scale."""
    trainer._get_grad_norm(trainer.model_wrapped)


def watch(target: object, method: str, wrapper: Wrapper) -> None:
    """Send every call of a method through `wrapper`. It is for `vlnorm check`, whose trainer is thrown away."""
    patch_method(target, method, wrapper)


def logps_and_entropies(trainer: GRPOTrainer, prompt: list[int], completion: list[int]) -> tuple[Any, Any]:
    """Of one response's tokens, as the loss computes them. Both are (1, tokens)."""
    ids = torch.tensor([[*prompt, *completion]], device=trainer.accelerator.device)
    score = trainer._get_per_token_logps_and_entropies
    return score(trainer.model, ids, torch.ones_like(ids), len(completion), compute_entropy=True)[:2]


def replace_logged_advantages(trainer: GRPOTrainer, advantages: list[float]) -> None:
    """Those of the latest batch, in the table that `log_completions` writes."""
    column = trainer._logs["advantages"]
    for _ in advantages[: len(column)]:
        column.pop()
    column.extend(advantages)
