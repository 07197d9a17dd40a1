"""What changes when a run is resumed with other settings."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from transformers import TrainingArguments

from ..credentials import agrees, with_digests_of_private_values
from ..errors import InputError
from ..runs import run_folder
from ..trl_internals.versions import with_current_names
from .settings import SCHEMAS, Recipe, without_secrets

# The checkpoint has settled these, so a new value would be ignored, or would be misread.
_SETTLED = {
    "model_name_or_path": "the weights come from the checkpoint",
    "model_revision": "the weights come from the checkpoint",
    "optim": "the optimizer's state comes from the checkpoint",
    "optim_args": "the optimizer's state comes from the checkpoint",
    "seed": "the random state comes from the checkpoint",
    "metric_for_best_model": "the best score so far comes from the checkpoint",
    "greater_is_better": "the best score so far comes from the checkpoint",
}
_OF_THE_ADAPTER = ("use_peft", "use_rslora", "use_dora", "lora_")
_NOT_OF_THE_TRAINING = ("output_dir", "run_name", "report_to", "disable_tqdm", "push_to_hub", "hub_model_id")
# These choose the model or the questions, which a comparison has its own checks for. Or they bear only on training.
_LEAVES_SCORES = re.compile(
    r"model_(name_or_path|revision)|use_(peft|rslora|dora)|lora_.*|(eval_|shuffle_)?datasets?(_.*)?|max_eval_questions"
    r"|test_split_size|streaming|eval_(loss|group_by)|num_generations(_eval)?|callbacks|log_.*|num_completions_to_print"
    r"|aggregation.*|vl_.*|loss_type|beta|epsilon.*|delta|sapo_.*|vespo_.*|scale_.*|multi_objective_aggregation"
    r"|.*importance_sampling.*|.*entropy.*|router_aux_loss_coef|.*ref_model.*|use_bias_correction_kl|off_policy.*"
    r"|mask_truncated_completions|num_iterations|.*_per_(step|generation|pass|generate)|generation_batch_size"
    r"|dynamic_sampling.*|segment_tokens|max_nonfinite_steps|disable_dropout|skip_zero_gradient_rows|regroup_by_tokens"
    r"|trim_padding|share_pref.*|read_prompts_once|retire_finished_rows|trust_remote_code|fill_columns"
)


def changes_on_resuming(recipe: Recipe, checkpoint: Path | None) -> list[dict[str, Any]]:
    """The run's record of changes, with this one. Refuses a change that cannot take effect."""
    if checkpoint is None:
        return []
    run = checkpoint.absolute().parent
    if not (run / run_folder.RECIPE_FILE).exists():
        return []
    step = run_folder.step_of(checkpoint)
    before = with_current_names(run_folder.read_recipe(run))
    changes = run_folder.read_changes(run)
    while changes and changes[-1]["step"] >= step:  # the steps that it was made for are being taken again
        before |= {key: old for key, (old, _) in changes.pop()["changed"].items()}

    changed = _differences(without_secrets(before), with_current_names(without_secrets(recipe.values)))
    for key, (old, new) in changed.items():
        reason = "the adapter comes from the checkpoint" if key.startswith(_OF_THE_ADAPTER) else _SETTLED.get(key)
        is_the_same_model = key == "model_name_or_path" and _has_moved(str(old), recipe.model.model_name_or_path)
        if reason and not is_the_same_model:
            raise InputError(
                f"`{key}` was {old} in this run, and cannot become {new} on resuming: {reason}. Set it back, or start "
                f"a new run with `--model_name_or_path {checkpoint}`."
            )
    if changed:
        changes.append({"step": step, "changed": changed})
        if recipe.training.process_index == 0:
            print(f"Changed {run_folder.described(changes[-1])}.")
    return changes


def scoring_settings(recipe: Recipe) -> dict[str, Any]:
    """Every setting that can change a response or its score. A new key counts, unless it is listed as harmless."""
    of_the_trainer = with_current_names({field.name: None for field in dataclasses.fields(TrainingArguments)})
    harmless = of_the_trainer.keys() - {"bf16", "fp16", "tf32"}
    settings = _defaults() | with_current_names(with_digests_of_private_values(without_secrets(recipe.values)))
    return {key: value for key, value in settings.items() if key not in harmless and not _LEAVES_SCORES.fullmatch(key)}


def _defaults() -> dict[str, Any]:
    fields = [field for schema in SCHEMAS for field in dataclasses.fields(schema)]
    defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}
    return with_current_names({key: getattr(default, "value", default) for key, default in defaults.items()})


def _differences(before: dict[str, Any], now: dict[str, Any]) -> dict[str, list[Any]]:
    """`{key: [old, new]}`. A key that one side leaves out has its default there."""
    defaults = _defaults()
    changed = {}
    for key in sorted((before | now).keys() - set(_NOT_OF_THE_TRAINING)):
        old, new = (settings.get(key, defaults.get(key)) for settings in (before, now))
        if not agrees(old, new):
            changed[key] = [old, new]
    return changed


def _has_moved(old: str, new: str) -> bool:
    return Path(old).name == Path(new).name and Path(new).is_dir()
