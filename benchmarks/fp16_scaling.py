"""How far a LoRA gradient in float16 is from the float32 one, with and without loss scaling.

Usage: python benchmarks/fp16_scaling.py GSM8K_TRAIN.jsonl

The file's first four solutions serve as responses. Each token has the weight that `gsm8k_lora` gives it.
This takes about three minutes on one core.
"""

import json
import sys
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer
from trl.trainer.utils import add_fused_lm_head

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
TOKEN_WEIGHT = 1 / (128 * 512)
STARTING_SCALE = 2**16  # of torch's GradScaler
ADVANTAGES = (2.47, -0.35, 0.94, -0.94)  # as in groups of eight with one and with four solved responses


def gradient(rows: list[dict[str, str]], dtype: torch.dtype, scale: float) -> torch.Tensor:
    torch.manual_seed(0)
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=dtype)
    add_fused_lm_head(model)
    model = get_peft_model(model, LoraConfig(r=16, lora_alpha=32, target_modules="all-linear", task_type="CAUSAL_LM"))
    for row, advantage in zip(rows, ADVANTAGES, strict=False):
        messages = [{"role": "user", "content": row["question"]}]
        prompt = tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_dict=False)
        response = tokenizer(row["answer"])["input_ids"]
        ids, labels = torch.tensor([prompt + response]), torch.tensor([[-100] * len(prompt) + response])
        with torch.autocast("cpu", torch.float16, enabled=dtype == torch.float16):
            log_probs = model(input_ids=ids, labels=labels, fused_lm_head=True).log_probs
        (-advantage * log_probs.sum() * TOKEN_WEIGHT * scale).backward()
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters() if parameter.requires_grad]) / scale


if __name__ == "__main__":
    rows = [json.loads(line) for line in Path(sys.argv[1]).read_text().splitlines()]
    expected = gradient(rows, torch.float32, STARTING_SCALE)
    for scale in (STARTING_SCALE, 1):
        error = (gradient(rows, torch.float16, scale) - expected).norm() / expected.norm()
        print(f"With a scale of {scale}, the float16 gradient is {error:.1%} from the float32 one.")
