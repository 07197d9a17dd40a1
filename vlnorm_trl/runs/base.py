"""What all parts of `RunLifecycle` share."""

from typing import Any

from trl import GRPOTrainer

from ..config import VLNormGRPOConfig
from ..ranks import Ranks
from .quantized_on_cpu import keep_4bit_weights_unpacked
from .run_folder import Progress


class RunBase(GRPOTrainer):
    args: VLNormGRPOConfig
    question_log: Any = None  # a recipe's `QuestionLog`

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.progress = Progress()
        super().__init__(*args, **kwargs)
        self._ranks = Ranks(self.accelerator)
        for model in (self.model, self.ref_model):
            if model is not None:
                keep_4bit_weights_unpacked(model)

    # Small state that changes during training. To add some, override both methods and call `super()`.

    def _extra_state(self) -> dict[str, Any]:
        """Rank 0 stores this in each checkpoint as JSON, so it must be the same on all ranks."""
        return {}

    def _load_extra_state(self, state: dict[str, Any]) -> None:
        """Called on all ranks as a resumed run starts. An older checkpoint may lack any key."""
