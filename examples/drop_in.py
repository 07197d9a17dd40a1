"""A `GRPOTrainer` script with two names changed: Qwen2.5-0.5B-Instruct on GSM8K with LoRA, for one GPU."""

import torch
from datasets import load_dataset
from peft import LoraConfig

from vlnorm_rewards import math_reward
from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer  # was: from trl import GRPOConfig, GRPOTrainer


def to_prompt(row):
    request = f"{row['question']}\nWork it out, then put the final result in \\boxed{{}}."
    return {"prompt": [{"role": "user", "content": request}]}


gsm8k = load_dataset("openai/gsm8k", "main").map(to_prompt)
has_bfloat16 = torch.cuda.is_bf16_supported(including_emulation=False)  # a T4 only emulates it

args = VLNormGRPOConfig(
    output_dir="runs/drop_in",
    num_generations=8,
    per_device_train_batch_size=8,
    gradient_accumulation_steps=8,
    max_completion_length=512,
    learning_rate=2e-5,
    max_steps=100,
    bf16=has_bfloat16,
    fp16=not has_bfloat16,
)
trainer = VLNormGRPOTrainer(
    model="Qwen/Qwen2.5-0.5B-Instruct",
    reward_funcs=math_reward,  # compares the boxed result with what follows "####" in the `answer` column
    args=args,
    train_dataset=gsm8k["train"],
    peft_config=LoraConfig(r=16, lora_alpha=32, target_modules="all-linear", task_type="CAUSAL_LM"),
)
trainer.train()
trainer.save_model()
trainer.create_model_card(dataset_name="openai/gsm8k")
