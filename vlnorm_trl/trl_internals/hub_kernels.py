"""Kernels from the Hub, which transformers swaps in on a GPU from 5.25. `train()` and `eval()` choose them."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from transformers import PreTrainedModel, modeling_utils

from ..errors import first_line
from ..rounding import keeping_modes
from .patching import patch_method


@cache  # once in a process
def do_without_kernels_that_fail_to_load() -> None:
    """Any model that is loaded, or changes its mode, fetches kernels. On a node without a network, that raises."""
    has_failed = False

    def kernelize(real_kernelize: Callable[..., None], model: Any, *args: Any, **kwargs: Any) -> None:
        nonlocal has_failed
        if getattr(kwargs.get("kernel_config"), "kernel_mapping", None) == {}:  # that is `reset_kernels`
            return real_kernelize(model, *args, **kwargs)
        try:
            if not has_failed:  # each try may wait for a timeout
                return real_kernelize(model, *args, **kwargs)
        except Exception as error:  # the Hub client and `kernels` have no common base for their errors
            has_failed = True
            logging.getLogger("vlnorm_trl").warning(
                f"Going on without Hub kernels, which cannot be loaded (USE_HUB_KERNELS=0 skips the attempt): "
                f"{first_line(error):.200}"
            )
        model.reset_kernels()

    if hasattr(PreTrainedModel, "reset_kernels"):  # before that, a model had kernels only if its user asked for them
        patch_method(modeling_utils, "kernelize", kernelize)


@contextmanager
def with_training_kernels(model: torch.nn.Module) -> Iterator[None]:
    """For a gradient in evaluation mode, whose kernels may have no backward pass. The layers keep that mode."""
    with keeping_modes(model):
        for owner in _kernelized(model):
            if not owner.training:
                owner.train()
                for child in owner.children():
                    child.eval()
        yield


@contextmanager
def without_kernels(model: torch.nn.Module) -> Iterator[None]:
    """With torch's own layers, to set a kernel against."""
    owners = [owner for owner in _kernelized(model) if hasattr(owner, "reset_kernels")]
    for owner in owners:
        owner.reset_kernels()
    try:
        yield
    finally:
        for owner in owners:
            owner.set_use_kernels(True)


def _kernelized(model: torch.nn.Module) -> list[Any]:
    return [module for module in model.modules() if isinstance(module, PreTrainedModel) and module.use_kernels]
