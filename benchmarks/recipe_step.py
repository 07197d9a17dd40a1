"""Whole steps of a recipe with its real rewards, under GRPOTrainer and under ours.

    python benchmarks/recipe_step.py mawps_360m --max_steps 2 --dtype float32 --bf16 false

Any further arguments override the recipe. Both trainers start from the same weights, and draw the same prompts.
"""

import argparse
import tempfile

from stock_trainer import StepClock, trainer_for

from vlnorm_trl.runs.console import print_table


def seconds_for_each_step(recipe: str, overrides: list[str], ours: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        trainer = trainer_for(recipe, [*overrides, "--output_dir", folder, "--save_strategy", "no"], ours)
        clock = StepClock()
        trainer.add_callback(clock)
        trainer.train()
    return sum(clock.seconds) / len(clock.seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe")
    options, overrides = parser.parse_known_args()
    trls, ours = (seconds_for_each_step(options.recipe, overrides, is_ours) for is_ours in (False, True))
    print_table(("", "seconds for a step", "speed-up"), [("GRPOTrainer", trls, 1.0), ("ours", ours, trls / ours)])


if __name__ == "__main__":
    main()
