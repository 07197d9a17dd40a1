"""`vlnorm variance`"""

import random
import re
from argparse import Namespace
from pathlib import Path

from ..analysis.gradients import sample_responses
from ..analysis.jackknife import BLOCKS
from ..analysis.page import check_folder, publish
from ..analysis.variance import BatchShape
from ..analysis.variance_report import variance_report
from ..credentials import redacted
from ..errors import InputError, check_range
from ..recipe.assembly import build_trainer
from ..recipe.settings import WITHOUT_TRAINING, load_recipe

# The inner products of all pairs of this many responses take 1 GiB.
MAX_RESPONSES = 16_384


def run(options: Namespace) -> None:
    folder = Path(options.output_dir)
    _check_options(options, folder)
    forced = {**WITHOUT_TRAINING, "use_peft": False, "output_dir": str(folder), "eval_strategy": "no"}
    forced |= {"load_best_model_at_end": False, **({"model_name_or_path": options.model} if options.model else {})}
    recipe = load_recipe(options.config, options.overrides, forced)
    args = recipe.training
    if args.world_size > 1:
        raise InputError("`vlnorm variance` runs in one process. Start it without a launcher.")
    check_range("--responses", options.responses, 2 * args.num_generations)
    trainer = build_trainer(recipe, evaluate=False, updates=False)

    data = trainer.train_dataset
    chosen = random.Random(args.seed).sample(range(len(data)), min(options.prompts, len(data)))
    rows = [data[index] for index in chosen]
    sample, parameters = sample_responses(trainer, rows, options.responses, options.parameters, options.sketch_size)
    shape = BatchShape(
        groups=args.generation_batch_size // args.num_generations,
        group_size=args.num_generations,
        max_length=args.vl_max_length or args.max_completion_length or 1,
        min_length=args.vl_min_length,
        scope=str(args.aggregation_scope),
        scale_rewards=args.scale_rewards,
    )
    setting = {
        "model": recipe.model.model_name_or_path,
        "data": recipe.task.dataset_name,
        "parameters": ", ".join(parameters),
        "prompts": len(rows),
        "responses a prompt": options.responses,
        "seed": args.seed,
    }
    publish(variance_report(sample, shape, redacted(setting)), folder)
    trainer.end()


def _check_options(options: Namespace, folder: Path) -> None:
    check_folder(folder, "variance")
    if (folder / "variance.json").exists():
        raise InputError(f"{folder} holds another measurement. Choose another `--output_dir`.")
    check_range("--responses", options.responses, BLOCKS, MAX_RESPONSES)
    check_range("--prompts", options.prompts, 1, MAX_RESPONSES // options.responses)
    check_range("--sketch_size", options.sketch_size, 256)
    if options.responses % BLOCKS:
        raise InputError(f"`--responses` must be a multiple of {BLOCKS}, the number of blocks behind each interval.")
    try:
        re.compile(options.parameters or "")
    except re.error as error:
        raise InputError(f"`--parameters` is not a valid regex: {error}.") from error
