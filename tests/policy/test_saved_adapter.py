"""A saved adapter gives the trained model again, or whoever loads it is told."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import transformers
from harness import END, load
from peft import get_peft_model
from projects import project
from scripts_model import first_stage, logits, lora, merged_first_stage, our_warnings, tokenizer, trainer_for

from vlnorm_trl.errors import InputError
from vlnorm_trl.policy.adapter_record import RECORD_FILE, Outputs

CHATML = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def train_and_save(model, adapter, **options):
    trainer = trainer_for(model, "work", adapter, **options)
    trainer.train()
    trainer.save_model("run")
    return logits(trainer.model)


@pytest.mark.parametrize(("dtype", "spread"), [(torch.float32, 0.001), (torch.bfloat16, 0.02)])
def test_a_base_that_was_changed_in_memory(vlnorm, tiny, caplog, dtype, spread):
    base = merged_first_stage(tiny, "sft", spread).to(dtype)
    base.save_pretrained("changed")
    train_and_save(base, lora())
    assert ["differs from its files" in message for message in our_warnings(caplog)] == [True]

    for command in (("merge", "run"), ("eval", *project(), "--model", "run")):
        code, _, error = vlnorm(*command)
        assert (code, "base_model_name_or_path" in error) == (2, True)
    assert not Path("run-merged").exists()

    config = Path("run/adapter_config.json")  # as the message advises
    config.write_text(json.dumps(json.loads(config.read_text()) | {"base_model_name_or_path": "changed"}))
    assert vlnorm("merge", "run")[0] == 0


@pytest.mark.parametrize(
    "dtypes", [[torch.float32], [torch.bfloat16], [torch.float16], [torch.bfloat16, torch.float32]]
)
def test_another_type_is_no_other_base(vlnorm, tiny, caplog, dtypes):
    model = load(tiny)
    for dtype in dtypes:
        model.to(dtype)
    train_and_save(model, lora(), bf16=True)
    code, out, error = vlnorm("merge", "run")
    assert (code, "from those that the trained model gave" in out) == (0, True), error
    assert vlnorm("eval", *project(), "--model", "run", "--dtype", "bfloat16")[0] == 0
    assert not [message for message in our_warnings(caplog) if "base" in message]


def test_a_change_that_no_weight_shows_is_found_by_the_outputs(vlnorm, tiny):
    rope = {"rope_type": "default", "rope_theta": 3.0}
    train_and_save(transformers.AutoModelForCausalLM.from_pretrained(tiny, rope_parameters=rope), lora())
    code, _, error = vlnorm("merge", "run")
    assert (code, "log-probabilities" in error) == (2, True)
    Path("run", RECORD_FILE).unlink()
    assert "no record from training" in vlnorm("merge", "run")[1]


def test_the_first_position_is_not_compared(tiny):
    """On a pretrained model, 16 bits err there by ten times as much as elsewhere."""
    model = load(tiny)
    recorded = Outputs.of(model, [5, 6, 7])

    def distance_with_an_error_at(position):
        log_probs = torch.tensor(recorded.log_probs)
        log_probs[position] += 1
        return replace(recorded, log_probs=log_probs.tolist()).distance_from(model)[0]

    assert [distance_with_an_error_at(position) for position in range(3)] == pytest.approx([0, 0.5, 0.5], abs=1e-5)


def test_a_record_does_not_hold_for_an_adapter_that_was_saved_over_it(vlnorm, tiny):
    train_and_save(load(tiny), lora())
    first_stage(tiny, "run")
    code, out, _ = vlnorm("merge", "run")
    assert (code, "no record from training" in out) == (0, True)


def test_a_trained_weight_that_the_adapter_lacks_is_named(tiny, tmp_path, caplog):
    model = get_peft_model(load(tiny), lora(bias="all"))
    trainer_for(model, tmp_path).train()
    assert our_warnings(caplog) == []
    model.get_base_model().model.norm.requires_grad_()
    trainer_for(model, tmp_path).train()
    assert ["modules_to_save=['norm']" in message for message in our_warnings(caplog)] == [True]


def test_resuming_on_another_base_is_refused(tiny, tmp_path):
    options = {"save_strategy": "steps", "save_steps": 1, "max_steps": 2}
    trainer_for(merged_first_stage(tiny, tmp_path / "sft"), tmp_path / "run", lora(), **options).train()
    with pytest.raises(InputError, match="differs from the one in training"):
        trainer_for(load(tiny), tmp_path / "run", lora(), **options).train(tmp_path / "run/checkpoint-1")
    assert (tmp_path / "run/checkpoint-2").exists()


@pytest.mark.parametrize("damage", ["[]", "{", '{"dtype": 1}', {"ids": [10**6] * 24}, {"tokens": [[1], []]}])
def test_a_damaged_record_gives_a_clear_error(vlnorm, tiny, damage):
    train_and_save(load(tiny), lora())
    file = Path("run", RECORD_FILE)
    stored = json.loads(file.read_text())
    file.write_text(damage if isinstance(damage, str) else json.dumps(stored | {"outputs": stored["outputs"] | damage}))
    code, _, error = vlnorm("merge", "run")
    assert (code, RECORD_FILE in error) == (2, True)


@pytest.mark.parametrize("is_tied", [True, False])
@pytest.mark.parametrize(
    "options",
    [{"modules_to_save": ["embed_tokens", "lm_head"]}, {"target_modules": ["embed_tokens", "q_proj"]}, {}],
    ids=str,
)
def test_an_adapter_with_added_tokens_is_merged(vlnorm, tiny, is_tied, options):
    config = transformers.AutoConfig.from_pretrained(tiny, tie_word_embeddings=is_tied)
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained("base")
    model, words = load("base"), tokenizer()
    words.add_tokens(["<plan>", "</plan>"])
    model.resize_token_embeddings(len(words), pad_to_multiple_of=16, mean_resizing=False)
    trained = train_and_save(model, lora(**options), extras={"processing_class": words})
    code, _, error = vlnorm("merge", "run")
    if "target_modules" in options and not is_tied:  # PEFT does not save the new rows of this head
        assert (code, "does not give the model that was trained" in error) == (2, True)
        return
    assert code == 0, error
    torch.testing.assert_close(logits(load("run-merged")), trained, atol=1e-4, rtol=1e-4)
    assert "<plan>" in transformers.AutoTokenizer.from_pretrained("run-merged").get_vocab()


def test_the_merged_model_stops_where_training_did(vlnorm, tiny):
    model, words = load(tiny), tokenizer(CHATML)
    words.add_special_tokens({"additional_special_tokens": ["<|im_start|>", "<|im_end|>"]})
    model.resize_token_embeddings(len(words), mean_resizing=False)
    model.save_pretrained("base")
    words.save_pretrained("base")
    assert vlnorm("train", *project(model_name_or_path="base", chat_prompts=True, use_peft=True, max_steps=1))[0] == 0
    shutil.copytree("run", "unrecorded", ignore=shutil.ignore_patterns(RECORD_FILE))
    for run in ("run", "unrecorded"):
        assert vlnorm("merge", run)[0] == 0
        stops = transformers.GenerationConfig.from_pretrained(f"{run}-merged").eos_token_id
        assert stops == [END, words.convert_tokens_to_ids("<|im_end|>")]
