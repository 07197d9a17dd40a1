"""Whole steps of a recipe with its real rewards, under GRPOTrainer and under ours.

    python benchmarks/recipe_step.py intents --max_steps 1
    python benchmarks/recipe_step.py mawps_360m --max_steps 2 --dtype float32 --bf16 false

Any further arguments override the recipe. Both trainers start from the same weights, and draw the same prompts.
"""

import argparse
import multiprocessing
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from statistics import fmean

import torch
from stock_trainer import StepClock, trainer_for

from vlnorm_trl.runs.console import print_table


def measure(recipe: str, overrides: list[str], ours: bool) -> tuple[float, float, float]:
    """For a step: the tokens that went through the layers, and the seconds. Then the peak memory, in GB."""
    with tempfile.TemporaryDirectory() as folder:
        trainer = trainer_for(recipe, [*overrides, "--output_dir", folder, "--save_strategy", "no"], ours)
        clock, tokens = StepClock(), []
        trainer.add_callback(clock)
        trainer.model.get_input_embeddings().register_forward_hook(lambda _, ids, __: tokens.append(ids[0].numel()))
        trainer.train()
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    peak = torch.cuda.max_memory_allocated() if torch.cuda.is_available() else on_host
    return sum(tokens) / len(clock.seconds), fmean(clock.seconds), peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe")
    options, overrides = parser.parse_known_args()
    results = []
    for ours in (False, True):  # each in a process of its own, so that its peak memory is its own
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
            results.append(child.submit(measure, options.recipe, overrides, ours).result())
    ratios = [of_ours / of_trl for of_trl, of_ours in zip(*results, strict=True)]
    rows = [("GRPOTrainer", *results[0]), ("ours", *results[1]), ("ours / GRPOTrainer", *ratios)]
    print_table(("", "tokens in a step", "seconds for a step", "peak GB"), rows)


if __name__ == "__main__":
    main()
