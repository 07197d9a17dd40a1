"""Make TRL's loss a weighted sum over responses."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..batches import WEIGHTS, Batch, loss_lengths
from ..config import OBJECTIVES
from .base import TrainerHooks, overriding


class _PerRowCoefficient(float):
    """Stands in for β, so that TRL's `beta * per_token_kl` also scales each row."""

    scale: torch.Tensor

    def __mul__(self, per_token_kl: torch.Tensor) -> torch.Tensor:  # type: ignore[override]
        return float(self) * self.scale[:, None] * per_token_kl


@contextmanager
def weighted(trainer: TrainerHooks, inputs: Batch) -> Iterator[Batch]:
    """Yield inputs for which TRL's `_compute_loss` returns `Σ_i x_i Σ_t loss_it`.

    Every objective is linear in a positive scale on the advantage, and the KL term is linear in β, so the weights
    go there. TRL's own factors stay: the process count, which undoes the averaging of gradients, and k for an
    optimizer step that takes a k-th of the generation batch.
    """
    scale = inputs[WEIGHTS]
    if trainer.loss_type == "sapo":
        # TRL averages this objective over tokens, rows and accumulation steps. Undo that.
        steps = trainer.args.steps_per_generation if trainer.model.training else 1
        scale = scale * loss_lengths(inputs) * (len(scale) * trainer.accelerator.num_processes * steps)
    advantages = inputs["advantages"]
    beta = _PerRowCoefficient(trainer.beta)
    beta.scale = scale
    # TRL's "dapo" is the clipped objective summed over tokens and divided by `num_items_in_batch`.
    objective = trainer.loss_type if trainer.loss_type in OBJECTIVES[1:] else "dapo"
    with overriding(trainer, loss_type=objective, beta=beta):
        yield {
            **inputs,
            "advantages": advantages * (scale if advantages.ndim == 1 else scale[:, None]),
            "num_items_in_batch": scale.new_ones(()),
        }
