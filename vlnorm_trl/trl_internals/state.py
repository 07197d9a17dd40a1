"""What is read from, or put into, the private state of a `GRPOTrainer`."""

from typing import Any

import torch
from trl import GRPOTrainer

from ..batches import Batch


def restore_step_count(trainer: GRPOTrainer) -> None:
    """Older TRL restarts its count of micro-batches on resuming, and then samples out of step with the prompts."""
    if trainer._buffered_inputs is None and not trainer.args.ignore_data_skip:
        trainer._step = trainer.state.global_step * trainer.args.gradient_accumulation_steps


def micro_batches(trainer: GRPOTrainer) -> list[Batch]:
    """This process's, of the generation batch in training."""
    return trainer._buffered_inputs


def finish_gradient(trainer: GRPOTrainer) -> None:
    """What the Trainer does between the last backward pass and the optimizer, which undoes fp16's loss scale."""
    trainer._get_grad_norm(trainer.model_wrapped)


def logged_batch(trainer: GRPOTrainer, rows: int) -> tuple[Any, Any] | None:
    """The weighted rewards, (rows, functions), and the advantages of the training batch that TRL has just made. They
    are read from its log, so that an advantage which a base class has changed since can be told from them."""
    logs = trainer._logs
    if not trainer.model.training or len(logs["advantages"]) < rows or rows % trainer.num_generations:
        return None
    rewards = torch.tensor([list(logs["rewards"][name])[-rows:] for name in trainer.reward_func_names]).T
    return rewards * trainer.reward_weights, torch.tensor(list(logs["advantages"])[-rows:])
