"""Go on with RL from a fine-tuned adapter, on SmolLM2-135M-Instruct. A few minutes on a CPU.

    python examples/from_an_adapter.py
    vlnorm merge runs/from_an_adapter

The first stage is here only to make an adapter. If you have one, begin at the second.
"""

import torch
from datasets import Dataset
from peft import LoraConfig, PeftModel
from transformers import AutoModelForCausalLM
from trl import SFTConfig, SFTTrainer

from vlnorm_rewards import math_reward
from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer

BASE = "HuggingFaceTB/SmolLM2-135M-Instruct"
ADAPTER = "runs/sft_adapter"
has_gpu = torch.cuda.is_available()
on_this_machine = {
    "use_cpu": not has_gpu,
    "bf16": has_gpu and torch.cuda.is_bf16_supported(including_emulation=False),
}

sums = Dataset.from_list(
    [
        {"prompt": [{"role": "user", "content": f"What is {a} + {b}?"}], "answer": a + b}
        for a in range(11, 99, 7)
        for b in range(13, 99, 11)
    ]
)

# Stage 1: supervised fine-tuning teaches the form of the answer.
sft = SFTTrainer(
    BASE,
    SFTConfig(ADAPTER, max_steps=12, per_device_train_batch_size=4, learning_rate=2e-3, **on_this_machine),
    train_dataset=sums.map(
        lambda row: {"completion": [{"role": "assistant", "content": f"\\boxed{{{row['answer']}}}"}]}
    ),
    peft_config=LoraConfig(r=8, target_modules="all-linear", task_type="CAUSAL_LM"),
)
sft.train()
sft.save_model()

# Stage 2: RL goes on training that adapter. Do not merge it first: the saved adapter would then name the wrong base.
base = AutoModelForCausalLM.from_pretrained(BASE, dtype=torch.float32)
model = PeftModel.from_pretrained(base, ADAPTER, is_trainable=True)

args = VLNormGRPOConfig(
    output_dir="runs/from_an_adapter",
    num_generations=4,
    per_device_train_batch_size=16,
    max_completion_length=16,
    learning_rate=1e-4,
    beta=0.04,  # the KL term keeps the model near the fine-tuned one
    max_steps=4,
    logging_steps=1,
    **on_this_machine,
)
trainer = VLNormGRPOTrainer(model, reward_funcs=math_reward, args=args, train_dataset=sums)
trainer.train()
trainer.save_model()
