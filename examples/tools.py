"""Teach Qwen2.5-0.5B-Instruct to call a tool for large multiplications, on one GPU.

The tool's output is part of the conversation, but the model did not write it. So it carries no loss, and does not
count in the length by which VL Norm weights a response.
"""

import random

import torch
from datasets import Dataset
from peft import LoraConfig

from vlnorm_rewards import math_reward
from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer


def multiply(a: int, b: int) -> int:
    """Multiply two integers.

    Args:
        a: The first factor.
        b: The second factor.
    """
    return int(a) * int(b)  # the model writes the arguments, so they may have any type


def make_problem(generator):
    a, b = generator.randrange(1000, 10000), generator.randrange(1000, 10000)
    request = f"What is {a} times {b}? Put the final result in \\boxed{{}}."
    return {"prompt": [{"role": "user", "content": request}], "answer": str(a * b)}


generator = random.Random(0)
dataset = Dataset.from_list([make_problem(generator) for _ in range(1000)])
has_bfloat16 = torch.cuda.is_bf16_supported(including_emulation=False)  # a T4 only emulates it

args = VLNormGRPOConfig(
    output_dir="runs/tools",
    per_device_train_batch_size=8,
    gradient_accumulation_steps=4,
    max_completion_length=256,
    learning_rate=2e-5,
    max_steps=50,
    bf16=has_bfloat16,
    fp16=not has_bfloat16,
)
trainer = VLNormGRPOTrainer(
    model="Qwen/Qwen2.5-0.5B-Instruct",
    reward_funcs=math_reward,
    args=args,
    train_dataset=dataset,
    tools=[multiply],  # the model's chat template must support tools
    peft_config=LoraConfig(r=16, lora_alpha=32, target_modules="all-linear", task_type="CAUSAL_LM"),
)
trainer.train()  # the logged `tools/call_frequency` shows whether the model uses the tool
trainer.save_model()
