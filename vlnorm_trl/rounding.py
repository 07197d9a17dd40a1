"""Measure how far rounding alone moves a model's output, so that a check can judge a difference against that.

Changing the order of a sum would not do. A device may pick the same kernel for both orders, and then shows no rounding.
So the embeddings are moved in their last bit. Every later operation then rounds differently, as under another kernel.
benchmarks/README.md has the measurements behind the limits here.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

TIMES_ROUNDING = 5  # a sound difference is about as large as the measured rounding
NEGLIGIBLE = 1e-4  # a difference that is always allowed


def allowed_difference(rounding: float) -> float:
    return max(NEGLIGIBLE, TIMES_ROUNDING * rounding) if math.isfinite(rounding) else NEGLIGIBLE


@contextmanager
def rounding_differently(model: Any, first_row: int = 0) -> Iterator[None]:
    """In this block the model computes the same values with other rounding errors, from row `first_row` of a batch on.

    It draws nothing from torch's global random numbers.
    """
    generator = torch.Generator().manual_seed(0)

    def nudge(module: torch.nn.Module, args: Any, embeddings: torch.Tensor) -> torch.Tensor:
        directions = torch.rand(embeddings.shape, generator=generator) * 2 - 1
        directions[:first_row] = 0
        return embeddings + embeddings * (directions.to(embeddings) * _relative_precision(embeddings, generator))

    # A compiled model would not notice the hook.
    with model.get_input_embeddings().register_forward_hook(nudge), torch.compiler.set_stance("force_eager"):
        yield


@contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Without dropout, whose noise would pass for rounding. Take no gradient in it: Hub kernels may have none."""
    with keeping_modes(model):
        model.eval()
        yield


@contextmanager
def keeping_modes(model: torch.nn.Module) -> Iterator[None]:
    """Afterwards each layer has its own mode again. That goes through `train()`, which also puts Hub kernels back."""
    modes = {module: module.training for module in model.modules()}
    try:
        yield
    finally:
        for module, training in modes.items():
            if module.training != training:
                module.train(training)


def _relative_precision(like: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
    """The largest relative error of a number in a matrix product. Autocast and TF32 make it coarser than its type's."""
    values = (1 + torch.rand(256, 256, generator=generator)).to(like)
    product = values @ torch.eye(len(values)).to(like)
    return (product / values - 1).abs().max().clamp(min=torch.finfo(like.dtype).eps / 2)
