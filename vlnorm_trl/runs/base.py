"""What all parts of `RunLifecycle` share."""

from typing import Any

from trl import GRPOTrainer

from ..config import VLNormGRPOConfig
from ..ranks import Ranks
from .run_folder import Progress


class RunBase(GRPOTrainer):
    args: VLNormGRPOConfig

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.progress = Progress()
        super().__init__(*args, **kwargs)
        self._ranks = Ranks(self.accelerator)
