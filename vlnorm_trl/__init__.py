"""VL Norm loss aggregation for TRL's GRPO trainer."""

from . import model_folders

if model_folders.is_started_as_command():  # before any other import
    model_folders.keep_working_directory_off_the_path()

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .config import VLNormGRPOConfig
    from .trainer import VLNormGRPOTrainer
    from .weights import aggregation_weights

__all__ = ["VLNormGRPOConfig", "VLNormGRPOTrainer", "aggregation_weights"]

_MODULES = {"VLNormGRPOConfig": "config", "VLNormGRPOTrainer": "trainer", "aggregation_weights": "weights"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `vlnorm --help` does not wait for torch.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
