"""What bfloat16 does, on the starter.

python benchmarks/precision.py gradient   # to the gradient
python benchmarks/precision.py lora       # to adapters that are merged for vLLM, under countdown_3b_lora
"""

import copy
import sys
import tempfile
from typing import Any

import torch
from transformers import AutoModelForCausalLM, TrainerCallback
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.checkup.formula import log_probs
from vlnorm_trl.recipe.assembly import build_trainer
from vlnorm_trl.recipe.settings import load_recipe
from vlnorm_trl.runs.console import print_table
from vlnorm_trl.shipped import model_path

QUIET = ["--save_strategy", "no", "--eval_strategy", "no", "--disable_tqdm", "--output_dir", tempfile.mkdtemp()]
LORA_STEPS = (1, 4, 16, 48)


def sample(trainer: VLNormGRPOTrainer, prompts: int) -> list[Any]:
    rows = [dict(trainer.train_dataset[n]) for n in range(prompts) for _ in range(trainer.num_generations)]
    return [rollout.generated for rollout in trainer.sample_and_score(rows)]


def gradient() -> None:
    """Against ours in float32, which the tests hold to the formula. DAPO's aggregation, so that TRL can take part."""
    settings = [
        *QUIET,
        "--loss_type",
        "dapo",
        "--responses_per_step",
        "64",
        "--max_steps",
        "1",
        "--no_shuffle_dataset",
        "--max_grad_norm",
        "0",
    ]
    first = build_trainer(load_recipe("quickstart", settings), evaluate=False)
    samples = sample(first, 8)
    made = {key: [getattr(one, key) for one in samples] for key in ("prompt_ids", "completion_ids")} | {
        "logprobs": None
    }

    def of(trainer_class: Any, size: int, *options: str) -> torch.Tensor:
        recipe = load_recipe("quickstart", [*settings, "--per_device_train_batch_size", str(size), *options])
        model = AutoModelForCausalLM.from_pretrained(model_path("starter"), dtype=recipe.model.dtype)
        trainer, found = (
            trainer_class(
                model, first.reward_funcs, recipe.training, first.train_dataset, rollout_func=lambda *_: dict(made)
            ),
            [],
        )

        class Keep(TrainerCallback):
            def on_pre_optimizer_step(self, *args: Any, **kwargs: Any) -> None:
                found.append(torch.cat([parameter.grad.flatten().double() for parameter in model.parameters()]))

        trainer.add_callback(Keep)
        trainer.train()
        return found[0]

    exact, rows = of(VLNormGRPOTrainer, 8), []
    for name, options in (("arithmetic", ["--bf16"]), ("weights too", ["--bf16", "--dtype", "bfloat16"])):
        ours, smaller, trls = (
            of(cls, size, *options) for cls, size in ((VLNormGRPOTrainer, 8), (VLNormGRPOTrainer, 2), (GRPOTrainer, 8))
        )
        rows.append(
            [name, *(f"{(a - b).norm() / b.norm():.1e}" for a, b in ((ours, exact), (trls, exact), (smaller, ours)))]
        )
    print_table(("bfloat16", "ours from float32", "GRPOTrainer from float32", "micro-batch 2 from 8"), rows)


def lora() -> None:
    small = (
        "--model_name_or_path starter --dataset_name generated:3 --dataset_train_split train --max_completion_length "
        "96 --generation_batch_size 40 --responses_per_step 10 --per_device_train_batch_size 10 "
        "--no_activation_checkpointing --logging_steps 100"
    )
    overrides = [
        *QUIET,
        *small.split(),
        "--prompt_template",
        "{nums}={target}<think>",
        "--max_steps",
        str(LORA_STEPS[-1]),
    ]
    trainer, rows = build_trainer(load_recipe("countdown_3b_lora", overrides), evaluate=False), []

    def scored(model: torch.nn.Module, samples: list[Any]) -> torch.Tensor:
        return torch.cat([log_probs(model, one.prompt_ids, one.completion_ids, trainer.args) for one in samples])

    class Measure(TrainerCallback):
        @torch.no_grad()
        def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
            if state.global_step not in LORA_STEPS:
                return
            samples = sample(trainer, 4)
            # In float32 arithmetic, so that only the rounding of the merged weights tells the policies apart.
            base = AutoModelForCausalLM.from_pretrained(model_path("starter"), dtype=torch.bfloat16).float()
            trained = copy.deepcopy(base)
            for name, module in trainer.model.get_base_model().named_modules():
                if hasattr(module, "get_delta_weight"):
                    trained.get_submodule(name).weight += module.get_delta_weight("default").float()
            merged = copy.deepcopy(trained)
            for parameter in merged.parameters():
                parameter.copy_(parameter.bfloat16())
            before, own, rounded = (scored(model, samples) for model in (base, trained, merged))
            moved, arrived = own - before, rounded - before
            engine = torch.tensor([value for one in samples for value in one.logprobs])
            sizes = (f"{values.abs().mean():.1e}" for values in (moved, own - rounded, own - engine))
            rows.append([state.global_step, f"{arrived @ moved / (moved @ moved):.0%}", *sizes])

    trainer.add_callback(Measure)
    trainer.train()
    print_table(
        ("steps", "of the change arrives", "change in log-probability", "gap from merging", "gap to vLLM"), rows
    )
    trainer.end()


if __name__ == "__main__":
    if sys.argv[1:] not in (["gradient"], ["lora"]):
        sys.exit(__doc__)
    globals()[sys.argv[1]]()
