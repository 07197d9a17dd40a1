"""The margin of the check of vLLM's weights: `python benchmarks/tolerances_vllm.py [--key value ...]`.

SmolLM2-360M-Instruct is trained as in `gsm8k_lora`, beside a real vLLM in bfloat16. For each question, the check runs
once as it is, and once with an engine that does not get the new weights. The arguments override the recipe.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
from margins import MODEL, QUESTIONS, Margins
from transformers import TrainerCallback

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.checkup.sampler import measure_weight_sync
from vlnorm_trl.checkup.stepper import Stepper
from vlnorm_trl.recipe.assembly import build_trainer
from vlnorm_trl.recipe.settings import load_recipe
from vlnorm_trl.trl_internals.state import mark_vllm_weights_stale

SETTINGS = f"""
    --model_name_or_path {MODEL} --eval_strategy no --save_strategy no --max_steps 1 --max_grad_norm 0
    --num_generations 4 --responses_per_step 4 --per_device_train_batch_size 1 --max_completion_length 32
    --max_prompt_length 96 --activation_checkpointing false --use_vllm true --vllm_mode colocate
    --vllm_max_model_length 256 --vllm_engine_kwargs {{"enforce_eager":true,"dtype":"bfloat16"}}
"""


class Measuring(TrainerCallback):
    """The optimizer is ready only inside `train`."""

    def __init__(self, trainer: VLNormGRPOTrainer, margins: Margins) -> None:
        self._trainer = trainer
        self._margins = margins

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        trainer = self._trainer
        stepper = Stepper(trainer)
        start = {weight: weight.detach().clone() for weight in trainer.model.parameters() if weight.requires_grad}
        for row in trainer.train_dataset:
            for case in ("sound", "stale"):
                self._start_again(start)
                group = trainer.sample_and_score([dict(row) for _ in range(trainer.num_generations)])
                if case == "sound":  # or TRL sends no weights, since its count of steps stays the same
                    mark_vllm_weights_stale(trainer)
                found = measure_weight_sync(trainer, stepper, group, row)
                self._margins.add(f"vLLM's weights: {case}", found.gap, found.allowed)

    @torch.no_grad()
    def _start_again(self, start: dict[torch.nn.Parameter, torch.Tensor]) -> None:
        for weight, values in start.items():
            weight.copy_(values)
        self._trainer.optimizer.state.clear()
        self._trainer.model.train()
        mark_vllm_weights_stale(self._trainer)


def main(overrides: list[str]) -> None:
    margins = Margins(" ".join(overrides) or "bfloat16")
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "questions.json")
        data.write_text(json.dumps([{"question": question, "answer": "0"} for question in QUESTIONS]))
        files = ["--dataset_name", str(data), "--output_dir", str(Path(folder, "run"))]
        trainer = build_trainer(load_recipe("gsm8k_lora", [*SETTINGS.split(), *files, *overrides]), evaluate=False)
        trainer.add_callback(Measuring(trainer, margins))
        trainer.train()
    margins.show()
    trainer.end()


if __name__ == "__main__":
    main(sys.argv[1:])
