"""`load_in_4bit`, on bitsandbytes' CPU back end."""

import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import BitsAndBytesConfig

from vlnorm_trl.policy import adapter_record
from vlnorm_trl.recipe import models
from vlnorm_trl.recipe.assembly import build_trainer
from vlnorm_trl.recipe.settings import load_recipe

pytest.importorskip("bitsandbytes")
QUANTIZED = ["--model_name_or_path", "starter", "--max_completion_length", 100, "--load_in_4bit"]
LORA = ["--use_peft", "--lora_target_modules", "all-linear", "--bf16"]


@pytest.mark.slow
def test_small_updates_reach_the_adapters_and_the_base_stays_quantized(vlnorm, small_run, caplog):
    options = [
        "--learning_rate",
        1e-6,
        "--lr_scheduler_type",
        "constant",
        "--dynamic_sampling",
        "--eval_strategy",
        "no",
    ]
    assert vlnorm("train", *small_run, *QUANTIZED, *LORA, *options, "--output_dir", "run")[0] == 0
    first, second = (load_file(f"run/checkpoint-{step}/adapter_model.safetensors") for step in (1, 2))
    assert {weight.dtype for weight in second.values()} == {torch.float32}
    assert min((first[name] != second[name]).float().mean() for name in first if "lora_A" in name) > 0.5

    def next_stage(*more):
        return build_trainer(
            load_recipe(None, [*map(str, small_run[2:]), "--task", "countdown", "--bf16", *more])
        ).model

    data = ["--dataset_name", "generated:3", "--use_peft", "--model_name_or_path", "run"]
    model = next_stage(*data)
    assert model.is_loaded_in_4bit
    assert all(torch.equal(model.get_parameter(n.replace(".weight", ".default.weight")), w) for n, w in second.items())
    Path("run/base_quantization.json").unlink()  # as in a run of format 1
    assert next_stage(*data).is_loaded_in_4bit
    assert not getattr(next_stage(*data, "--load_in_4bit", "false"), "is_loaded_in_4bit", False)
    assert "its outputs differ" in caplog.text
    assert vlnorm("eval", "--model", "run", "--max_eval_questions", 1)[0] == 0


def test_the_quantization_is_read_from_the_adapters_own_revision(tmp_path, monkeypatch):
    stored = tmp_path / "base_quantization.json"
    BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4").to_json_file(stored)
    monkeypatch.setattr(adapter_record, "cached_file", lambda *_, revision, **__: stored if revision == "v1" else None)

    def quantization(revision):
        recipe = load_recipe("quickstart", ["--model_revision", revision])
        return models._quantization(recipe, "someone/adapter")

    assert (quantization("v1").bnb_4bit_quant_type, quantization("main")) == ("nf4", None)


def test_a_quantized_base_is_scored_and_probed_but_not_trained(vlnorm, small_run):
    assert vlnorm("eval", *small_run, *QUANTIZED, *LORA, "--output_dir", "scores")[0] == 0
    assert json.loads(Path("scores/scores.json").read_text())["eval_avg@8"] > 0
    assert (
        vlnorm("variance", *small_run, *QUANTIZED, *LORA, "--prompts", 2, "--responses", 16, "--output_dir", "probe")[0]
        == 0
    )
    assert "q_proj.weight" in Path("probe/variance.json").read_text()
    code, _, error = vlnorm("train", *small_run, *QUANTIZED)
    assert (code, "`use_peft: true`" in error) == (2, True)
