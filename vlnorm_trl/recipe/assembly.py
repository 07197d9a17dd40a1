"""From a recipe to a trainer. All that can be checked is checked before the model's weights load."""

import logging
import math
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import transformers
from trl import get_peft_config

from .. import shipped
from ..config import VLNormGRPOConfig
from ..errors import InputError, check_choice, first_line
from ..publishing import hub
from ..refusals import check_enough_rows
from ..runs import run_folder
from ..runs.callbacks import ShortProgress
from ..runs.console import printable
from ..runs.machine import fit_to_machine
from ..scores import score_names
from ..stages import stage
from ..trainer import VLNormGRPOTrainer
from ..trl_internals import swaps
from . import code
from .datasets import UNNAMED, RecipeData, prompt_limit
from .held_out import QuestionRecord
from .lineage import Lineage
from .models import adapter_base, check_adapter_settings, load_model
from .question_log import QuestionLog
from .reward_columns import hand_over_columns
from .rewards import load_rewards
from .settings import Recipe, limit_vllm


@stage("Reading the tokenizer and the data", announce=False)  # the stages within speak for themselves
def build_trainer(
    recipe: Recipe,
    train: bool = True,
    evaluate: bool = True,
    updates: bool = True,
    checkpoint: Path | None = None,
    see_data: Callable[[RecipeData], None] = lambda data: None,
) -> VLNormGRPOTrainer:
    """Reads only the sets that are asked for, and prints what it found in them.

    Args:
        train: Whether to read the training set.
        evaluate: Whether to read the evaluation sets.
        updates: Whether the model will be trained.
        checkpoint: The checkpoint that will be resumed, if any.
        see_data: Is called with the sets, once they are read and checked.
    """
    transformers.logging.disable_progress_bar()  # stages name the loading and the saving
    args, task = recipe.training, recipe.task
    code.search_in(task.code_folders or [])
    rewards = load_rewards(recipe)
    trainer_class, parts = code.trainer_and_parts(task)
    if not (evaluate and updates) and "callbacks" in parts:  # it fails where there is no training to stop
        parts["callbacks"] = [c for c in parts["callbacks"] if not isinstance(c, transformers.EarlyStoppingCallback)]
    path = shipped.model_path(recipe.model.model_name_or_path)
    if not Path(path).exists():
        hub.check_reachable(path)
    base = adapter_base(path)
    tokenizer, model_config = _load_tokenizer_and_config(recipe, path, base or path)
    if base and updates:
        check_adapter_settings(recipe, path, model_config)
    options = {"tools": parts.get("tools"), **(args.chat_template_kwargs or {})}
    load_processor = partial(_load_processor, recipe, path, base)

    limit = prompt_limit(task.max_prompt_length, args.max_completion_length, context_of(model_config))
    earlier = _earlier_questions(recipe, Lineage(tokenizer, context_of(model_config), task), checkpoint)
    data = RecipeData(
        task,
        tokenizer,
        limit,
        _prompts_in_a_run(args),
        options,
        load_processor,
        earlier,
        is_resumed=checkpoint is not None,
        starts_a_stage=train and checkpoint is None,
    )
    has_rows = task.dataset_name or task.datasets or not task.environment_factory  # which can bring the prompts
    if evaluate and (has_rows or task.eval_datasets or not train):
        data.read_evaluation()
        _check_best_metric(recipe, list(data.evaluation))
    elif evaluate:
        raise InputError(
            "With no data set there is nothing to evaluate on. Set `eval_datasets`, or `eval_strategy: no`."
        )
    rows: Any = None
    if not train:  # TRL needs a training set all the same
        rows = next(iter(data.evaluation.values()))
    elif has_rows:
        rows = data.read_train()
    if rows and train:
        check_enough_rows(args, len(rows.places), rows.name)
    if args.use_vllm:
        if not (task.environment_factory or task.rollout_func):  # those write prompts of their own
            limit_vllm(args, data.longest_prompt())
        if (context := context_of(model_config)) and args.vllm_max_model_length:
            args.vllm_max_model_length = min(context, args.vllm_max_model_length)  # vLLM refuses more
    hand_over_columns(data.sets, rewards, parts.get("environment_factory"), task, speaks=args.process_index == 0)
    report = data.report()  # on every rank, since a failed check must stop them all
    see_data(data)
    if rows and args.process_index == 0:
        print(printable(report), flush=True)
        _warn_of_prompt_style(recipe, tokenizer, rows.keep([0]).prompts()[0])
    recipe.longest_prompt = cache(data.longest_prompt) if rows else lambda: 1

    args.model_init_kwargs = {
        "revision": recipe.model.model_revision,
        "attn_implementation": recipe.model.attn_implementation,
        "dtype": recipe.model.dtype,
        **(args.model_init_kwargs or {}),
    }
    fit_to_machine(args, loads_a_model=True)
    transformers.set_seed(args.seed)  # for weights that the files lack
    with stage(f"Loading {printable(recipe.model.model_name_or_path)}"):
        model = load_model(recipe, path, updates)
    adapter = get_peft_config(recipe.model) if base is None else None
    if adapter and recipe.model.model_revision != "main":
        adapter.revision = recipe.model.model_revision
    setting_up = stage("Starting vLLM" if args.use_vllm else "Setting up the trainer", announce=args.use_vllm)
    with setting_up, swaps.loaded_beforehand(updates):
        trainer = (trainer_class or VLNormGRPOTrainer)(
            model=model,
            reward_funcs=rewards,
            args=args,
            train_dataset=rows and rows.dataset,
            eval_dataset=data.eval_dataset(),
            processing_class=data.renderer.processor,
            peft_config=adapter,
            **parts,
        )
    if train and updates:
        first_step = run_folder.step_of(checkpoint) if checkpoint else 0
        question_log = QuestionLog(
            data.question_record(),
            earlier.only_drawn().trained,
            data.train,
            has_trained=lambda: trainer.state.global_step > first_step,
        )
        trainer.add_callback(question_log)
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.remove_callback(transformers.ProgressCallback)
    trainer.add_callback(ShortProgress)
    return trainer


def _earlier_questions(recipe: Recipe, lineage: Lineage, checkpoint: Path | None) -> QuestionRecord:
    if checkpoint is None:
        record = lineage.questions_of(recipe.model.model_name_or_path, recipe.model.model_revision).only_drawn()
    else:  # its whole training set counts, since partial rollouts may hold prompts that are yet to be scored
        record = lineage.questions_of(str(checkpoint))
    if recipe.training.process_index == 0:
        for warning in dict.fromkeys(lineage.warnings):
            logging.getLogger("vlnorm_trl").warning(warning)
    return record


def _load_tokenizer_and_config(recipe: Recipe, path: str, base: str) -> tuple[Any, Any]:
    options = {"revision": recipe.model.model_revision, "trust_remote_code": recipe.training.trust_remote_code}
    try:
        config = transformers.AutoConfig.from_pretrained(base, **options)
        has_its_own = base == path or transformers.utils.has_file(path, "tokenizer_config.json")
        tokenizer = transformers.AutoTokenizer.from_pretrained(
            path if has_its_own else base, padding_side="left", **options
        )
        tokenizer.chat_template = recipe.task.chat_template or tokenizer.chat_template
        return tokenizer, config
    except Exception as error:  # transformers and the Hub client have no common base for their errors
        raise InputError(
            f"The model `{path}` cannot be loaded: {first_line(error)}\n"
            "Check the name, the network and `hf auth login`, or give the path of a downloaded model."
        ) from error


def _load_processor(recipe: Recipe, *paths: str | None) -> Any:
    """A run that saw no images has stored only a tokenizer, so an adapter's base is tried too."""
    options = {"revision": recipe.model.model_revision, "trust_remote_code": recipe.training.trust_remote_code}
    cause = "it has no processor for them"
    for path in filter(None, paths):
        try:
            processor = transformers.AutoProcessor.from_pretrained(path, padding_side="left", **options)
        except (ImportError, OSError, ValueError) as error:
            cause = first_line(error)
            continue
        if isinstance(processor, transformers.ProcessorMixin):
            processor.chat_template = recipe.task.chat_template or processor.chat_template
            return processor
    raise InputError(f"The data has an image column, but `{paths[0]}` cannot take images: {cause}")


def _prompts_in_a_run(args: VLNormGRPOConfig) -> int:
    """Twice as many, for those that are dropped; and more under dynamic sampling."""
    if args.max_steps < 0:
        return sys.maxsize // 2
    micro_batches = args.max_steps * args.gradient_accumulation_steps
    batches = math.ceil(micro_batches / args.steps_per_generation / args.num_iterations)
    return batches * args.generation_batch_size // args.num_generations * (8 if args.dynamic_sampling else 2)


def _warn_of_prompt_style(recipe: Recipe, tokenizer: Any, prompt: Any) -> None:
    """Some base models, such as Qwen2.5's, have a chat template too, but one without their end token."""
    if not tokenizer.chat_template:
        return
    name, template = recipe.model.model_name_or_path, str(tokenizer.chat_template)
    is_chat_model = re.search(r"instruct|chat|-it\b", Path(name).name, re.IGNORECASE) or any(
        mark in template for mark in ("eos_token", tokenizer.eos_token or "eos_token")
    )
    if is_chat_model and isinstance(prompt, str) and not any(token in prompt for token in tokenizer.all_special_tokens):
        logging.getLogger("vlnorm_trl").warning(
            f"{name} looks like a chat model, but gets plain text. Consider `chat_prompts: true`."
        )
    elif not is_chat_model and not isinstance(prompt, str):
        logging.getLogger("vlnorm_trl").warning(
            f"{name} looks like a base model, but gets chat messages, after which it may never stop. Consider "
            "`chat_prompts: false`."
        )


def context_of(model_config: Any) -> int | None:
    """The number of positions that the model has, if it has a limit."""
    return getattr(model_config.get_text_config(), "max_position_embeddings", None)


def _check_best_metric(recipe: Recipe, sets: list[str]) -> None:
    """Before the model loads. The name of a metric that depends on the data is checked at the first evaluation."""
    metric = (recipe.training.metric_for_best_model or "").removeprefix("eval_")
    if "@" in metric and "/" not in metric and not recipe.task.compute_metrics:
        prefixes = [""] if sets == [UNNAMED] else ["", "mean_", *(f"{name}_" for name in sets)]
        names = score_names(recipe.training.num_generations_eval or recipe.training.num_generations)
        check_choice("metric_for_best_model", metric, [prefix + name for prefix in prefixes for name in names])
    elif metric.endswith("loss") and not recipe.training.eval_loss:
        raise InputError("The best model is chosen by a loss that is not computed. Set `metric_for_best_model: avg@8`.")
