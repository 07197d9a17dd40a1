"""See to it that a saved adapter gives the trained model again."""

import math
from pathlib import Path
from typing import Any

from accelerate.utils import gather_object, is_peft_model

from ..errors import InputError, stepping_aside
from ..ranks import Ranks, is_sharded
from .adapter_record import AdapterRecord, Outputs, sha256_of_weights
from .base_weights import NEUTRAL_STARTS, Samples, base_parameters, difference_from_files, sample_of_base
from .tensors import probe_ids

# These take their start out of the base weights by chance, or by data.
_UNREPEATABLE_STARTS = ("pissa_niter", "corda", "lora_ga")


class SavedAdapter:
    """Knows the base as it was before training. For a model without an adapter, it does nothing."""

    def __init__(self, model: Any, ranks: Ranks, tokenizer: Any) -> None:
        self._ranks = ranks
        self._tokenizer = tokenizer
        self._has_adapter = is_peft_model(model)
        self._base_weights: Samples = {}
        with stepping_aside("the record of the adapter's base model"):
            self._base_weights = sample_of_base(model) if self._has_adapter else {}
        self._dtype = str(model.dtype).removeprefix("torch.")

    @stepping_aside("the check of what a saved adapter would lose")
    def warn_of_what_will_be_lost(self, model: Any) -> None:
        """Before training, while the user can still save it."""
        if not self._has_adapter or self._ranks.index:
            return
        config = model.active_peft_config
        base, start = config.base_model_name_or_path, getattr(config, "init_lora_weights", True)
        if str(start).startswith(_UNREPEATABLE_STARTS):
            self._ranks.warn_once(
                f"`init_lora_weights={start!r}` changes the base model, and loading the adapter cannot repeat that. "
                "To keep what you train, save `model.merge_and_unload()`. Or start from `pissa`, which is repeatable."
            )
        # PiSSA and its like change the base, and do so again when the adapter is loaded.
        elif base and start in (False, *NEUTRAL_STARTS) and (name := difference_from_files(self._base_weights, base)):
            self._ranks.warn_once(
                f"The base model in memory differs from its files, as in `{name}`. The saved adapter will name "
                f"`{base}`, and will be wrong on it. Before you add the adapter, call "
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

    @stepping_aside("the adapter's record")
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
