"""`vlnorm merge`"""

import shutil
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
import transformers
import yaml
from trl.chat_template_utils import get_chat_template_end_of_turn_token_id

from ..errors import InputError, RunError
from ..policy.adapter_record import AdapterRecord
from ..publishing import model_card
from ..recipe import trust
from ..recipe.assembly import context_of
from ..recipe.lineage import Lineage
from ..recipe.models import adapter_base, add_end_tokens, load_model, stored_values
from ..recipe.settings import load_recipe, storable
from ..runs import disk, run_folder
from ..stages import stage

PROBE_TOKENS, TOLERANCE = 16, 1e-3  # the latter of the largest logit, for float32's rounding in a deep model
_OF_THE_ADAPTER = ("use_peft", "use_rslora", "use_dora", "lora_", "load_in_", "bnb_", "use_bnb", "model_revision")


def run(options: Namespace) -> None:
    source = options.run.rstrip("/")
    name = Path(source).resolve() if Path(source).exists() else Path(source).name  # a Hub id loses its owner
    folder = Path(options.output_dir or f"{name}-merged")
    if (base := adapter_base(source)) is None:
        last = run_folder.last_complete_checkpoint(Path(source))
        unfinished = f" Its run has not finished; give {last}." if last and adapter_base(str(last)) else ""
        raise InputError(f"`{source}` holds no adapter, so there is nothing to merge.{unfinished}")
    _check_folder(folder, base, options.overwrite)

    transformers.logging.disable_progress_bar()
    stored, record = stored_values(source), AdapterRecord.load(source)
    forced = {"model_name_or_path": source, "task": "math", "use_cpu": True, "bf16": False}
    recipe = load_recipe(None, forced=forced | {"trust_remote_code": options.trust_remote_code}, updates=False)
    dtype_in_training = record.dtype if record else stored.get("dtype", "float32")
    recipe.training.model_init_kwargs = {"dtype": dtype_in_training, "device_map": None}
    with stage("Loading the adapter and its base model"):
        model = load_model(recipe, source, updates=False, prepare_base=_in_float32).eval()
    if model.active_peft_config.is_prompt_learning:
        raise InputError(f"`{source}` adds virtual tokens, which no plain model can hold.")
    ids = torch.arange(PROBE_TOKENS)[None]
    with stage("Merging"), torch.no_grad():
        expected = model(input_ids=ids).logits
        merged = _merged(model)
        if not (gap := _gap(merged, ids, expected)) <= TOLERANCE * expected.abs().max():
            raise RunError(f"Merging changed the logits by up to {gap:.2g}, so nothing was written.")
        gap = _gap(merged.to(getattr(torch, options.dtype)), ids, expected)
        comparison = _comparison_with_training(record, merged)

    staging = folder.with_name(f"_{folder.name}.tmp")
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir(parents=True)
    try:
        with stage("Writing the merged model"), disk.saving("the merged model", staging, can_resume=False):
            _copy_processing(base, source, staging, options.trust_remote_code)
            tokenizer = transformers.AutoTokenizer.from_pretrained(staging, trust_remote_code=options.trust_remote_code)
            if not record and stored.get("chat_prompts"):
                end_of_turn = get_chat_template_end_of_turn_token_id(tokenizer)
                add_end_tokens(merged, [] if end_of_turn is None else [end_of_turn])
            merged.save_pretrained(staging)
            model_card.write_merged_card(Path(source), base, staging, folder.absolute().name)
            _copy_questions(source, staging, merged.config, tokenizer)
            if stored:
                _write_recipe(source, stored, staging, options.dtype)
        if options.overwrite:
            shutil.rmtree(folder, ignore_errors=True)
        staging.replace(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    print(f"The model is in {folder}, in {options.dtype}. Its logits are within {gap:.1e} of the adapter's.")
    print(comparison)


def _check_folder(folder: Path, base: str, overwrite: bool) -> None:
    """`--overwrite` replaces only a plain model, and never one that was trained there or that the adapter needs."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    is_a_plain_model = (folder / "config.json").exists() and not any(path.is_dir() for path in folder.iterdir())
    was_trained = any((folder / name).exists() for name in (run_folder.TRAINER_STATE_FILE, "training_args.bin"))
    can_be_replaced = is_a_plain_model and not was_trained and folder.resolve() != Path(base).resolve()
    if not (overwrite and can_be_replaced):
        advice = ", or replace that model with `--overwrite`" if can_be_replaced else ""
        raise InputError(f"{folder} is not empty. Choose another `--output_dir`{advice}.")


def _comparison_with_training(record: AdapterRecord | None, merged: Any) -> str:
    if record is None:
        return "The adapter has no record from training, so it is unknown whether this is the base it was trained on."
    if record.outputs is None:
        return "The base model's weights are those of the training run."
    distance, _ = record.outputs.distance_from(merged)
    return f"Its log-probabilities are {distance:.1e} from those that the trained model gave, on average."


def _copy_questions(source: str, folder: Path, model_config: Any, tokenizer: Any) -> None:
    """The merged model has been trained on what the adapter was."""
    lineage = Lineage(tokenizer, context_of(model_config))
    record = lineage.questions_of(source)
    if record.trained and not lineage.warnings:  # or a later command works it out from the recipe, and warns
        record.save(folder)


def _write_recipe(source: str, stored: dict[str, Any], folder: Path, dtype: str) -> None:
    plain = {key: value for key, value in storable(stored).items() if not key.startswith(_OF_THE_ADAPTER)}
    plain["dtype"] = dtype
    run_folder.write_atomically(folder / run_folder.RECIPE_FILE, yaml.safe_dump(plain))
    original = run_folder.recipe_of(source)
    if original and trust.is_recorded(run_folder.read_recipe(original.parent, with_secrets=True)):
        trust.remember(plain)


def _in_float32(base: Any) -> Any:
    """With the values that the adapter was trained on. In fewer bits, a small change would be rounded away."""
    return (base.dequantize() if getattr(base, "is_quantized", False) else base).float()


def _merged(model: Any) -> Any:
    """An adapter on the head or on the embedding must not reach the other through a tie.

    So the tie is undone for the merge. It is made again if both have stayed equal, which keeps the file small.
    """
    configs = (model.config, model.config.get_text_config())
    tied_configs = [config for config in configs if getattr(config, "tie_word_embeddings", False)]
    for config in tied_configs:
        config.tie_word_embeddings = False
    head = model.get_output_embeddings()
    head = getattr(head, "base_layer", None) or getattr(head, "original_module", head)
    head.weight = torch.nn.Parameter(head.weight.clone())
    merged = model.merge_and_unload(safe_merge=True)
    if torch.equal(merged.get_output_embeddings().weight, merged.get_input_embeddings().weight):
        for config in tied_configs:
            config.tie_word_embeddings = True
        merged.tie_weights()
    return merged


def _gap(model: Any, ids: torch.Tensor, expected: torch.Tensor) -> float:
    return float((model(input_ids=ids).logits - expected).abs().max())


def _copy_processing(base: str, adapter: str, folder: Path, trust_remote_code: bool) -> None:
    """The base's processor, under what the run has stored of its own."""
    for path in (base, adapter):
        for loader in (transformers.AutoTokenizer, transformers.AutoProcessor):
            if transformers.utils.has_file(path, "tokenizer_config.json") or path == base:
                with suppress(ImportError, OSError, ValueError):
                    loader.from_pretrained(path, trust_remote_code=trust_remote_code).save_pretrained(folder)
    if not (folder / "tokenizer_config.json").exists():
        raise RunError(f"Neither `{adapter}` nor `{base}` has a tokenizer that loads, so nothing was written.")
