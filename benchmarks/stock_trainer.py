"""A stock `GRPOTrainer` with a recipe's model, prompts, reward and settings, and a clock for either trainer's steps."""

import dataclasses
import json
import time
from pathlib import Path
from typing import Any

import torch
import transformers
from trl import GRPOConfig, GRPOTrainer, get_peft_config

from vlnorm_trl.recipe.assembly import build_trainer
from vlnorm_trl.recipe.settings import load_recipe

# The two configs work these out for themselves. TRL's own `loss_type` is its default, DAPO's aggregation.
NOT_COPIED = ("loss_type", "steps_per_generation")
SECONDS_FILE = "step_seconds.json"


def trainer_for(recipe_name: str, overrides: list[str], ours: bool) -> GRPOTrainer:
    """It neither evaluates nor prints. Both trainers draw the same prompts in the same order."""
    recipe = load_recipe(recipe_name, [*overrides, "--eval_strategy", "no", "--disable_tqdm", "true"])
    trainer = build_trainer(recipe, evaluate=False)
    if ours:
        return trainer
    names = [field.name for field in dataclasses.fields(GRPOConfig) if field.init and field.name not in NOT_COPIED]
    args = GRPOConfig(**{name: getattr(recipe.training, name) for name in names})
    transformers.set_seed(args.seed)
    stock = GRPOTrainer(
        recipe.model.model_name_or_path,
        trainer.reward_funcs,
        args,
        trainer.train_dataset,
        processing_class=trainer.processing_class,
        peft_config=get_peft_config(recipe.model),
    )
    stock.remove_callback(transformers.PrinterCallback)
    return stock


class StepClock(transformers.TrainerCallback):
    """The seconds of each optimizer step, with its sampling and scoring. Saving and evaluating are left out."""

    def __init__(self) -> None:
        self.seconds: list[float] = []
        self._started = 0.0

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self._started = self._now()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.seconds.append(self._now() - self._started)

    def on_train_end(self, args: GRPOConfig, *others: Any, **kwargs: Any) -> None:
        Path(args.output_dir, SECONDS_FILE).write_text(json.dumps(self.seconds))

    @staticmethod
    def _now() -> float:
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        return time.perf_counter()
