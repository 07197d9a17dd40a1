"""Every command loads the model that was trained, and `vlnorm merge` writes it as a plain one."""

import json
from pathlib import Path

import pytest
import torch
import transformers
from harness import END, load
from peft import LoraConfig, get_peft_model
from projects import project, seen
from safetensors.torch import load_file, save_file

from vlnorm_trl.shipped import model_path

LORA = {
    "use_peft": True,
    "lora_r": 4,
    "reward_funcs": ["mine.logits"],
    "eval_strategy": "steps",
    "eval_on_start": False,
}
PROBE = torch.tensor([[20, 10, 21, 28]])


def wrapped_model():
    """Its language model sits in a multimodal wrapper, as Qwen3.5's does."""
    text = {"vocab_size": 264, "hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2, "head_dim": 32}
    text |= {
        "num_attention_heads": 2,
        "num_key_value_heads": 2,
        "eos_token_id": END,
        "layer_types": ["full_attention"] * 2,
    }
    vision = {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2, "out_hidden_size": 32}
    config = transformers.Qwen3_5Config(text_config=text, vision_config=vision | {"num_position_embeddings": 16})
    transformers.Qwen3_5ForConditionalGeneration(config).save_pretrained("base")
    transformers.AutoTokenizer.from_pretrained(model_path("starter")).save_pretrained("base")
    return "base"


@pytest.mark.parametrize("kind", ["wrapped", "tied head", "quantized"])
@pytest.mark.slow
def test_eval_a_next_stage_and_merge_have_the_trained_logits(vlnorm, kind):
    options = {"lora_target_modules": ["q_proj", "embed_tokens"] if kind == "tied head" else ["q_proj", "up_proj"]}
    options |= {"model_name_or_path": wrapped_model()} if kind == "wrapped" else {"load_in_4bit": kind == "quantized"}
    recipe = project(**LORA | options)
    assert vlnorm("train", *recipe)[0] == 0
    untrained, *_, trained = seen()
    assert (trained - untrained).abs().max() > 0.01
    assert vlnorm("merge", "run")[0] == 0
    assert not list(Path("run-merged").glob("adapter*"))
    next_stage = ("train", *recipe, "--model_name_or_path", "run", "--output_dir", "next")
    for command in (("eval", "--model", "run"), next_stage, ("eval", "--model", "run-merged")):
        assert vlnorm(*command)[0] == 0
        torch.testing.assert_close(seen()[0], trained, atol=2e-4, rtol=1e-4)
    assert "is not empty" in vlnorm("merge", "run")[2]
    assert "nothing to merge" in vlnorm("merge", "run-merged")[2]


@pytest.mark.parametrize(("target", "stays_tied"), [("q_proj", True), ("embed_tokens", False), ("lm_head", False)])
def test_a_merged_model_stores_tied_embeddings_once(vlnorm, target, stays_tied):
    adapter = get_peft_model(load(model_path("starter")), LoraConfig(target_modules=[target], init_lora_weights=False))
    adapter.save_pretrained("adapter")
    assert vlnorm("merge", "adapter")[0] == 0
    merged = load("adapter-merged")
    assert merged.config.tie_word_embeddings is stays_tied
    assert ("lm_head.weight" not in load_file("adapter-merged/model.safetensors")) is stays_tied
    torch.testing.assert_close(merged(input_ids=PROBE).logits, adapter(input_ids=PROBE).logits, atol=2e-4, rtol=1e-4)


def test_an_adapter_of_the_language_model_alone_loads(vlnorm):
    model = get_peft_model(load(wrapped_model()), LoraConfig(target_modules=["q_proj"], init_lora_weights=False))
    model.save_pretrained("adapter")
    assert vlnorm("eval", *project(reward_funcs=["mine.logits"]), "--model", "adapter")[0] == 0
    torch.testing.assert_close(seen()[0], model(input_ids=PROBE).logits)


@pytest.mark.parametrize("file", ["adapter_model.safetensors", "model.safetensors"])
def test_a_saved_weight_without_a_place_is_an_error(vlnorm, file):
    assert vlnorm("train", *project(use_peft=file.startswith("adapter"), max_steps=1))[0] == 0
    weights = load_file(f"run/{file}")
    name = next(name for name in weights if "layers.0" in name)
    save_file(weights | {name.replace("layers.0", "layers.9"): weights[name].clone()}, f"run/{file}", {"format": "pt"})
    status, _, error = vlnorm("eval", "--model", "run")
    assert (status, "layers.9" in error) == (2, True)


def test_a_second_stage_refuses_what_would_reshape_the_adapter(vlnorm):
    recipe = project(use_peft=True, lora_r=4, lora_target_modules="all-linear", max_steps=1)
    assert vlnorm("train", *recipe)[0] == 0
    second = ("train", *recipe, "--model_name_or_path", "run", "--output_dir", "second")
    for key, value in {
        "lora_r": 16,
        "use_peft": "false",
        "lora_alpha": 1,
        "lora_target_modules": "q_proj",
        "use_dora": "true",
    }.items():
        status, _, error = vlnorm(*second, f"--{key}", value)
        assert (status, f"`{key}` is" in error, "vlnorm merge" in error) == (2, True, True)
    assert vlnorm(*second, "--lora_dropout", 0.25)[0] == 0
    assert json.loads(Path("second/adapter_config.json").read_text())["lora_dropout"] == 0.25
