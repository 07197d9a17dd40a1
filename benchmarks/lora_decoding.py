"""What one decoded token costs the host with LoRA, under GRPOTrainer and under ours.

    python benchmarks/lora_decoding.py

The model has Qwen2.5-0.5B's 24 layers and next to no width. So its time is what Python takes to launch the operators,
which is what a GPU waits for. Operators that only make a view launch nothing, and are not counted.
"""

import argparse
import tempfile
import time
from statistics import median
from typing import Any

import torch
import transformers
from datasets import Dataset
from measurement import ratio
from peft import LoraConfig
from torch.utils._python_dispatch import TorchDispatchMode
from trl import GRPOConfig, GRPOTrainer

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.runs.console import print_table
from vlnorm_trl.shipped import model_path

PROMPTS = ["1", "234"] * 4  # of two lengths, so that there is padding
FEW_TOKENS, MANY_TOKENS = 4, 36
SHAPE = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2, "num_key_value_heads": 1}


class OperatorCount(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not operator.is_view and operator is not torch.ops.aten._unsafe_view.default
        return operator(*args, **kwargs or {})


def no_reward(completions: list[str], **kwargs: Any) -> list[float]:
    return [0.0] * len(completions)


def after_one_step(ours: bool, folder: str) -> GRPOTrainer:
    """Only a trainer that has begun to train has prepared its model as in a real run."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(model_path("starter"))
    config = transformers.Qwen2Config(vocab_size=len(tokenizer), num_hidden_layers=24, **SHAPE)
    args = (VLNormGRPOConfig if ours else GRPOConfig)(
        folder,
        max_steps=1,
        max_completion_length=FEW_TOKENS,
        generation_kwargs={"suppress_tokens": [tokenizer.eos_token_id]},
        bf16=True,
        use_cpu=not torch.cuda.is_available(),
        save_strategy="no",
        disable_tqdm=True,
    )
    trainer = (VLNormGRPOTrainer if ours else GRPOTrainer)(
        transformers.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16),
        no_reward,
        args,
        Dataset.from_dict({"prompt": PROMPTS}),
        processing_class=tokenizer,
        peft_config=LoraConfig(r=16, target_modules="all-linear"),
    )
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.train()
    return trainer


def generate(trainer: GRPOTrainer, tokens: int) -> float:
    """Returns the host's seconds."""
    trainer.generation_config.max_new_tokens = trainer.generation_kwargs["max_new_tokens"] = tokens
    started = time.process_time()
    trainer._generate(PROMPTS)
    return time.process_time() - started


def operators(trainer: GRPOTrainer, tokens: int) -> int:
    with OperatorCount() as counter:
        generate(trainer, tokens)
    return counter.count


def for_each_token(measure: Any, trainer: GRPOTrainer) -> float:
    """The difference between a long and a short call leaves out the prompt, and what is done once in a call."""
    return (measure(trainer, MANY_TOKENS) - measure(trainer, FEW_TOKENS)) / (MANY_TOKENS - FEW_TOKENS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=9)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        trainers = [after_one_step(ours, folder) for ours in (False, True)]
        counts = [for_each_token(operators, trainer) for trainer in trainers]
        turns = [[{"ms": 1000 * for_each_token(generate, one)} for one in trainers] for _ in range(options.turns)]
    trls, ours = (list(of_trainer) for of_trainer in zip(*turns, strict=True))
    milliseconds = [f"{median(turn['ms'] for turn in of_trainer):.1f}" for of_trainer in (trls, ours)]
    print_table(
        ("for each token", "GRPOTrainer", "ours", "ratio"),
        [
            ("operators", *(round(count) for count in counts), f"{counts[1] / counts[0]:.2f}"),
            ("host time, ms", *milliseconds, ratio(ours, trls, "ms")),
        ],
    )


if __name__ == "__main__":
    main()
