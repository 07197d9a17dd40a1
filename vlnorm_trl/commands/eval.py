"""`vlnorm eval`"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..analysis.evaluations import SCORES_FILE
from ..data.reader import TaskData
from ..errors import InputError
from ..recipe.assembly import build_trainer
from ..recipe.datasets import UNNAMED
from ..recipe.files import parse_overrides
from ..recipe.settings import WITHOUT_TRAINING, load_recipe
from ..recipe.template_history import settle_fill_columns
from ..runs.console import print_table
from ..runs.history import group_keys, users_keys
from ..runs.run_folder import recipe_of
from .evaluation_folder import write_evaluation

# Training batch sizes that suit any number of ranks.
_ANY_RANK_COUNT = {
    "responses_per_step": None,
    "generation_batch_size": None,
    "steps_per_generation": None,
    "gradient_accumulation_steps": 1,
    "per_device_train_batch_size": 256,
    "num_generations": 2,
}


def run(options: Namespace) -> None:
    stored = options.model and recipe_of(options.model)
    config = options.config or (str(stored) if stored else None)
    name = "-".join(Path(options.model or config or "model").parts[-2:]).strip("./-")
    folder = Path(options.output_dir or f"runs/eval-{name}")
    if (folder / SCORES_FILE).exists() and not options.overwrite:
        raise InputError(f"{folder} holds another evaluation. Choose another `--output_dir`, or add `--overwrite`.")
    forced: dict[str, Any] = {**WITHOUT_TRAINING, **_ANY_RANK_COUNT, "use_peft": False, "output_dir": str(folder)}
    forced |= {"load_best_model_at_end": False, "metric_for_best_model": None}
    if options.model:
        forced["model_name_or_path"] = options.model
    given = parse_overrides(options.overrides)
    if "dataset_name" in given and "eval_datasets" not in given:  # the set to score, not one to hold rows out of
        source = {"path": given["dataset_name"], "split": given.get("dataset_test_split", "test")}
        forced["eval_datasets"] = {UNNAMED: {**source, "config": given.get("dataset_config")}}
    recipe = load_recipe(config, options.overrides, forced, updates=False, is_a_models=not options.config)
    settle_fill_columns(recipe, stored.parent if stored and not options.config else None)
    sets: dict[str, TaskData] = {}
    trainer = build_trainer(recipe, train=False, updates=False, see_data=lambda data: sets.update(data.evaluation))
    metrics = trainer.evaluate()

    if trainer.is_world_process_zero():
        write_evaluation(folder, recipe.model.model_name_or_path, metrics, trainer, recipe, sets)
        _print_scores(metrics, list(trainer.eval_samples), trainer.num_generations_eval)
        print(f"Scores and completions are in {folder}.")
    trainer.end()


def _print_scores(metrics: dict[str, float], sets: list[str], k: int) -> None:
    prefixes = {UNNAMED: "eval_"}
    if sets != [UNNAMED]:
        prefixes = {**{name: f"eval_{name}_" for name in sets}, "mean": "eval_mean_", "weighted mean": "eval_"}
    keys = ("questions", f"avg@{k}", f"pass@{k}", "completions/mean_length", "completions/clipped_ratio")
    rows = [[name, *(metrics.get(prefix + key, "") for key in keys)] for name, prefix in prefixes.items()]
    print_table(["set", "questions", f"Avg@{k}", f"Pass@{k}", "mean length", "truncated"], rows)
    others = {key: key for key in users_keys(metrics)} | {
        f"Avg@{k} of {name}": key for name, key in group_keys(metrics).items()
    }
    if others:
        print_table(["metric", "value"], [(label, metrics[key]) for label, key in others.items()])
