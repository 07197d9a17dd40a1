"""Read the model card that TRL would write, and take over the Trainer's uploads."""

import copy
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import transformers.trainer
from huggingface_hub import ModelCard
from trl import GRPOTrainer

from .patching import existing, shadowed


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


def uploading_with(upload_folder: Callable[..., Any]) -> AbstractContextManager[Any]:
    """The Trainer uploads its folders as they are. Send them through `upload_folder`, which takes the client first."""
    client = existing(transformers.trainer, "hf_api")()
    stand_in = copy.copy(client)
    stand_in.upload_folder = partial(upload_folder, client)
    return shadowed(transformers.trainer, hf_api=lambda: stand_in)
