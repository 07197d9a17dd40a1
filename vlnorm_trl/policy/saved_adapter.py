"""See to it that a saved adapter gives the trained model again."""

import math
from pathlib import Path
from typing import Any

from accelerate.utils import gather_object, is_peft_model

from ..errors import InputError
from ..ranks import Ranks, is_sharded
from .adapter_record import AdapterRecord, Outputs, sha256_of_weights
from .base_weights import base_parameters, first_difference, sample_of_base, sample_of_files
from .tensors import probe_ids


class SavedAdapter:
    """Knows the base as it was before training. For a model without an adapter, it does nothing."""

    def __init__(self, model: Any, ranks: Ranks, tokenizer: Any) -> None:
        self._ranks = ranks
        self._tokenizer = tokenizer
        self._has_adapter = is_peft_model(model)
        self._base_weights = sample_of_base(model) if self._has_adapter else {}
        self._dtype = str(model.dtype).removeprefix("torch.")

    def warn_of_what_will_be_lost(self, model: Any) -> None:
        """Before training, while the user can still save it."""
        if not self._has_adapter or self._ranks.index:
            return
        config, base = model.active_peft_config, model.get_base_model()
        # PiSSA and its like change the base, and do so again when the adapter is loaded.
        changes_base = getattr(config, "init_lora_weights", True) not in (True, False, "gaussian", "eva", "orthogonal")
        if config.base_model_name_or_path and not changes_base:
            stored = sample_of_files(config.base_model_name_or_path, getattr(base.config, "_commit_hash", None))
            if name := first_difference(self._base_weights, stored):
                self._ranks.warn_once(
                    f"The base model in memory differs from its files, as in `{name}`. The saved adapter will name "
                    f"`{config.base_model_name_or_path}`, and will be wrong on it. Before you add the adapter, call "
                    "`model.save_pretrained(FOLDER)`, and load the model from FOLDER."
                )
        saves_biases = getattr(config, "bias", "none") != "none"
        for name, parameter in base_parameters(model):
            if parameter.requires_grad and not (saves_biases and name.endswith("bias")):
                self._ranks.warn_once(
                    f"`{name}` is trained, but is not part of the adapter, so it will not be saved. Name its layer in "
                    f"the adapter's config: `modules_to_save=[{name.split('.')[-2]!r}]`."
                )
                break

    def check_checkpoint_on_all_ranks(self, checkpoint: Path) -> None:
        """A script that resumes must have built the same base again."""
        if self._has_adapter:
            record = AdapterRecord.load(str(checkpoint))
            if message := gather_object([record and record.base_mismatch(str(checkpoint), self._base_weights)])[0]:
                raise InputError(message)

    def save_record(self, model: Any, eos_token_ids: list[int], folder: Path) -> None:
        """Only the rank that saves calls it, so a sharded model is not run."""
        if not self._has_adapter:
            return
        outputs = None if is_sharded(model) else Outputs.of(model, probe_ids(self._tokenizer))
        AdapterRecord(
            adapter_sha256=sha256_of_weights(str(folder)),
            dtype=self._dtype,
            is_quantized=bool(getattr(model, "is_quantized", False)),
            eos_token_ids=[token for token in eos_token_ids if token is not None],
            base_weights={} if self._ranks.index else self._base_weights,
            outputs=outputs if outputs and math.isfinite(outputs.rounding) else None,
        ).save(folder)
