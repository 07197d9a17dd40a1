"""The margin of the check of a saved adapter's outputs: `python benchmarks/tolerances_adapter.py`.

The outputs of SmolLM2-360M-Instruct are recorded, as beside an adapter. The model is then loaded in other types, which
is sound, and with another `rope_theta`, which is a fault that no weight shows.
"""

from typing import Any

from margins import MODEL, Margins
from transformers import AutoModelForCausalLM, AutoTokenizer, BitsAndBytesConfig

from vlnorm_trl.policy.adapter_record import ALLOWED_WHEN_QUANTIZED, Outputs
from vlnorm_trl.policy.tensors import probe_ids
from vlnorm_trl.runs.quantized_on_cpu import keep_4bit_weights_unpacked

OTHER_ROPE = {"rope_type": "default", "rope_theta": 10_000.0}  # the model's own is 100,000


def load(dtype: str, **options: Any) -> Any:
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=dtype, **options)
    keep_4bit_weights_unpacked(model)
    return model


def in_4_bits(dtype: str, quantizes_scales: bool) -> Any:
    config = BitsAndBytesConfig(
        load_in_4bit=True,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_compute_dtype=dtype,
        bnb_4bit_use_double_quant=quantizes_scales,
    )
    return load(dtype, quantization_config=config)


def measure(dtype: str) -> None:
    margins = Margins(f"recorded in {dtype}")
    ids = probe_ids(AutoTokenizer.from_pretrained(MODEL))
    recorded = Outputs.of(load(dtype), ids)
    for other in ("float32", "bfloat16", "float16"):
        if other != dtype:
            margins.add(f"sound: loaded in {other}", *recorded.distance_from(load(other)))
    margins.add("another `rope_theta`", *recorded.distance_from(load(dtype, rope_parameters=OTHER_ROPE)))

    # This changes every scale, where another device would change a few.
    recorded = Outputs.of(in_4_bits(dtype, quantizes_scales=False), ids)
    distance, allowed = recorded.distance_from(in_4_bits(dtype, quantizes_scales=True))
    margins.add("sound: 4 bits, with quantized scales", distance, max(allowed, ALLOWED_WHEN_QUANTIZED))
    margins.show()


if __name__ == "__main__":
    for name in ("float32", "bfloat16"):
        measure(name)
