"""`vlnorm eval`"""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..analysis.evaluations import COMPLETIONS_FILE, SCORES_FILE, mark_answers
from ..credentials import redacted
from ..data.reader import TaskData
from ..errors import InputError
from ..recipe.assembly import build_trainer
from ..recipe.datasets import UNNAMED
from ..recipe.files import parse_overrides
from ..recipe.settings import WITHOUT_TRAINING, load_recipe
from ..recipe.template_history import settle_fill_columns
from ..runs.console import print_table
from ..runs.run_folder import recipe_of, write_atomically
from ..trainer import VLNormGRPOTrainer

# A report warns if one of these differs between two evaluations.
_SAMPLING = ("temperature", "top_p", "top_k", "min_p", "repetition_penalty", "max_completion_length")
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
        lines = (json.dumps(response) + "\n" for response in _responses(trainer, sets))
        write_atomically(folder / COMPLETIONS_FILE, "".join(lines))
        settings = {key: getattr(recipe.training, key) for key in _SAMPLING}
        scores = redacted({"model": recipe.model.model_name_or_path}) | metrics | {"settings": settings}
        write_atomically(folder / SCORES_FILE, json.dumps(scores, indent=2))
        _print_scores(metrics, list(trainer.eval_samples), trainer.num_generations_eval)
        print(f"Scores and completions are in {folder}.")
    trainer.end()


def _responses(trainer: VLNormGRPOTrainer, sets: dict[str, TaskData]) -> list[dict[str, Any]]:
    """The lines of completions.jsonl. By its fingerprint, a question is known again under another prompt."""
    responses = [{"set": name, **row} for name, rows in trainer.eval_samples.items() for row in rows]
    counts = {name: rows[-1]["question"] + 1 for name, rows in trainer.eval_samples.items()}
    if counts == {name: len(data.fingerprints) for name, data in sets.items()}:  # a subclass may evaluate others
        for response in responses:
            response["fingerprint"] = sets[response["set"]].fingerprints[response["question"]][0]
    first, *others = trainer._vlnorm.task_rewards.columns
    opens_think = _template_opens_think(trainer, responses[0]["prompt"])
    thinking = opens_think and [response["truncated"] for response in responses]
    mark_answers(responses, None if others else trainer.reward_funcs[first], thinking)
    return responses


def _template_opens_think(trainer: VLNormGRPOTrainer, prompt: Any) -> bool:
    if not (isinstance(prompt, list) and trainer.processing_class.chat_template):
        return False
    options = {"add_generation_prompt": True, **(trainer.args.chat_template_kwargs or {})}
    return trainer.processing_class.apply_chat_template(prompt, tokenize=False, **options).rstrip().endswith("<think>")


def _print_scores(metrics: dict[str, float], sets: list[str], k: int) -> None:
    prefixes = {UNNAMED: "eval_"}
    if sets != [UNNAMED]:
        prefixes = {**{name: f"eval_{name}_" for name in sets}, "mean": "eval_mean_", "weighted mean": "eval_"}
    keys = ("questions", f"avg@{k}", f"pass@{k}", "completions/mean_length", "completions/clipped_ratio")
    rows = [[name, *(metrics.get(prefix + key, "") for key in keys)] for name, prefix in prefixes.items()]
    print_table(["set", "questions", f"Avg@{k}", f"Pass@{k}", "mean length", "truncated"], rows)
