"""What is stored beside an adapter, so that whoever loads it again can tell whether they got the trained model."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from transformers.utils import ADAPTER_SAFE_WEIGHTS_NAME, cached_file

from ..errors import InputError
from ..rounding import allowed_difference, evaluating, rounding_differently
from ..runs.run_folder import write_atomically
from .base_weights import Sample, Samples, first_difference
from .tensors import PROBE_TOKENS, logits_of

RECORD_FILE = "vlnorm_adapter.json"
TOKENS_PER_POSITION = 8
# Another device may quantize a few weights or scales to the neighbouring value, which no probe on one device can
# measure. Quantizing every scale is a bound for that, and benchmarks/README.md gives its margin.
ALLOWED_WHEN_QUANTIZED = 0.1


@dataclass(frozen=True)
class Outputs:
    """The log-probabilities of the likeliest tokens, at each position of a short text."""

    ids: list[int]
    tokens: list[list[int]]
    log_probs: list[list[float]]
    rounding: float  # how far rounding alone moved them, on average

    @classmethod
    def of(cls, model: Any, ids: list[int]) -> "Outputs":
        plain, rounded = _log_probs(model, ids)
        values, tokens = plain.topk(min(TOKENS_PER_POSITION, plain.shape[-1]))
        return cls(ids, tokens.tolist(), values.tolist(), _distance(rounded.gather(1, tokens), values))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Outputs":
        """The file may be a stranger's, so it decides no size."""
        ids = [int(token) for token in stored["ids"][:PROBE_TOKENS]]
        tokens = torch.tensor(stored["tokens"][:PROBE_TOKENS], dtype=torch.long).view(len(ids), -1)
        log_probs = torch.tensor(stored["log_probs"][:PROBE_TOKENS], dtype=torch.float32).view_as(tokens)
        return cls(ids, tokens.tolist(), log_probs.tolist(), float(stored["rounding"]))

    def distance_from(self, model: Any) -> tuple[float, float]:
        """The mean difference from this model's, and how much of one rounding on either side allows."""
        used = torch.tensor([*self.ids, *(token for row in self.tokens for token in row)])
        if not 0 <= used.min() <= used.max() < model.config.get_text_config().vocab_size:
            return math.inf, 0.0
        plain, rounded = (values.gather(1, torch.tensor(self.tokens)) for values in _log_probs(model, self.ids))
        rounding = max(self.rounding, _distance(rounded, plain))
        return _distance(plain, torch.tensor(self.log_probs)), allowed_difference(rounding)


@dataclass(frozen=True)
class AdapterRecord:
    """docs/own-model.md describes the file."""

    adapter_sha256: str  # of the weights that it describes
    dtype: str  # of the base model
    is_quantized: bool
    eos_token_ids: list[int]
    base_weights: Samples
    outputs: Outputs | None  # a sharded model has none

    def save(self, folder: Path) -> None:
        write_atomically(folder / RECORD_FILE, json.dumps(asdict(self), separators=(",", ":")))

    @classmethod
    def load(cls, adapter: str, revision: str | None = None) -> "AdapterRecord | None":
        """From a folder or the Hub. An adapter that another trainer has saved, or saved over, has none."""
        file = adapter_file(adapter, RECORD_FILE, revision)
        if not file:
            return None
        try:
            stored = json.loads(Path(file).read_text())
            record = cls(
                adapter_sha256=str(stored["adapter_sha256"]),
                dtype=stored["dtype"] if stored["dtype"] in ("bfloat16", "float16") else "float32",
                is_quantized=bool(stored["is_quantized"]),
                eos_token_ids=[int(token) for token in stored["eos_token_ids"]],
                base_weights={
                    name: Sample(str(dtype), [float(value) for value in values])
                    for name, (dtype, values) in stored["base_weights"].items()
                },
                outputs=stored["outputs"] and Outputs.from_json(stored["outputs"]),
            )
        except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"{file} is damaged ({error!r}). Delete it to load the adapter unchecked.") from error
        return record if record.adapter_sha256 == sha256_of_weights(adapter, revision) else None

    def base_mismatch(self, adapter: str, base_weights: Samples) -> str | None:
        """An error message, if this is not the base that the adapter was trained on."""
        name = first_difference(self.base_weights, base_weights)
        return name and _message(adapter, f"The base model's weight `{name}` differs from the one in training")

    def output_mismatch(self, adapter: str, model: Any, is_quantized: bool) -> str | None:
        """An error message, if the loaded model does not answer as the trained one did."""
        if self.outputs is None or self.is_quantized != is_quantized:
            return None
        distance, allowed = self.outputs.distance_from(model)
        allowed = max(allowed, ALLOWED_WHEN_QUANTIZED * is_quantized)
        if not distance > allowed:  # an overflow has a message of its own
            return None
        cause = f"Its log-probabilities are {distance:.2g} from those in training, where rounding allows {allowed:.2g}"
        return _message(adapter, f"{cause}. So the base model or its config has changed")


def sha256_of_weights(adapter: str, revision: str | None = None) -> str:
    if not (file := adapter_file(adapter, ADAPTER_SAFE_WEIGHTS_NAME, revision)):
        return ""
    with open(file, "rb") as weights:
        return hashlib.file_digest(weights, "sha256").hexdigest()


def adapter_file(adapter: str, name: str, revision: str | None) -> str | None:
    """The path of a file of the adapter, in its folder or from the Hub. None if it has no such file."""
    quiet = {"_raise_exceptions_for_missing_entries": False, "_raise_exceptions_for_connection_errors": False}
    return cached_file(adapter, name, revision=revision, **quiet)


def _log_probs(model: Any, ids: list[int]) -> tuple[torch.Tensor, torch.Tensor]:
    """As they are, and with other rounding errors. Virtual tokens are left out."""
    with evaluating(model), rounding_differently(model, first_row=1):
        plain, rounded = logits_of(model, [ids, ids])[:, -len(ids) :].log_softmax(-1)
    return plain, rounded


def _distance(one: torch.Tensor, other: torch.Tensor) -> float:
    """Without the first position. Its activations are huge, so 16 bits err there far more than the probe can see."""
    return float((one - other)[1:].abs().mean())


def _message(adapter: str, cause: str) -> str:
    return (
        f"The adapter `{adapter}` does not give the model that was trained. {cause}. If the base was changed in "
        "memory, as by `merge_and_unload()`, repeat that change, call `base.save_pretrained(FOLDER)`, and put FOLDER "
        f"into `base_model_name_or_path` in adapter_config.json. To use this base anyway, delete {RECORD_FILE}."
    )
