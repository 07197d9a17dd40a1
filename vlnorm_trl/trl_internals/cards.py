"""Read the model card that TRL would write."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCard
from trl import GRPOTrainer

from .patching import shadowed


def card_by_trl(trainer: GRPOTrainer, create_card: Callable[..., None], cites_grpo: bool, **options: Any) -> ModelCard:
    """TRL can write its card only into `output_dir`, where an upload in progress might pick it up.

    `cites_grpo` makes the card name GRPO as the method, in place of the trainer's own paper.
    """
    method = {"_name": GRPOTrainer._name, "_paper": GRPOTrainer._paper} if cites_grpo else {}
    with (
        tempfile.TemporaryDirectory() as folder,
        shadowed(trainer.args, output_dir=folder),
        shadowed(trainer, **method),
    ):
        create_card(**options)
        return ModelCard.load(Path(folder, "README.md"))
