"""A check or a record that cannot do its work steps aside. Whatever `GRPOTrainer` trains and saves, we do too."""

import itertools
import json

import peft
import pytest
import torch
import transformers
from harness import END, load, logged, make_trainer, questions
from huggingface_hub import constants
from scripts_model import first_stage, lora, our_warnings, tokenizer, trainer_for
from tokenizers import Tokenizer, models, pre_tokenizers
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.errors import InputError

YARN = {"rope_parameters": {"rope_type": "yarn", "factor": 4.0, "rope_theta": 10000.0}}


def with_an_extra_head(tiny):
    model = load(tiny)
    model.value_head = torch.nn.Linear(16, 1)
    return model


def in_8_bits_by_torchao(tiny):
    quantization = transformers.TorchAoConfig(pytest.importorskip("torchao.quantization").Int8WeightOnlyConfig())
    return load(tiny, quantization_config=quantization)


MODELS = {
    "by name": lambda tiny: tiny,
    "loaded": load,
    "bfloat16": lambda tiny: load(tiny, dtype=torch.bfloat16),
    "eager": lambda tiny: load(tiny, attn_implementation="eager"),
    "from a config": lambda tiny: transformers.AutoModelForCausalLM.from_config(load(tiny).config),
    "YaRN": lambda tiny: load(tiny, **YARN),
    "compiled": lambda tiny: torch.compile(load(tiny), backend="eager"),
    "an extra head": with_an_extra_head,
    "4 bits": lambda tiny: load(tiny, quantization_config=transformers.BitsAndBytesConfig(load_in_4bit=True)),
    "torchao": in_8_bits_by_torchao,
}
ADAPTERS = {
    "none": lambda: None,
    "LoRA": lora,
    "Gaussian, biases": lambda: lora(init_lora_weights="gaussian", bias="lora_only"),
    "DoRA": lambda: lora(use_dora=True),
    "PiSSA": lambda: lora(init_lora_weights="pissa"),
    "random, biases": lambda: lora(init_lora_weights=False, bias="all"),
    "a saved head": lambda: lora(modules_to_save=["lm_head"]),
    "AdaLoRA": lambda: peft.AdaLoraConfig(total_step=2, init_lora_weights="gaussian", target_modules=["q_proj"]),
    "IA3": lambda: peft.IA3Config(task_type="CAUSAL_LM"),
    "prompt tuning": lambda: peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2),
}
# `make test` has each way to load with LoRA, and each adapter on a loaded model.
CROSSED = [
    pytest.param(model, adapter, marks=[] if model == "loaded" or adapter == "LoRA" else pytest.mark.slow)
    for model, adapter in itertools.product(MODELS, ADAPTERS)
]


@pytest.mark.parametrize("beta", [0.0, 0.1])
@pytest.mark.parametrize(("model", "adapter"), CROSSED)
def test_it_trains_and_saves(tiny, tmp_path, model, adapter, beta):
    def trained(trainer_class):
        extras = {"peft_config": ADAPTERS[adapter](), "processing_class": tokenizer(), "rollout_func": None}
        options = {"beta": beta, "max_completion_length": 2, "mask_truncated_completions": False}
        options |= {"per_device_train_batch_size": 4, "save_strategy": "steps", "save_steps": 1}
        with torch.compiler.set_stance("force_eager"):
            trainer = make_trainer(
                MODELS[model](tiny), tmp_path / trainer_class.__name__, None, trainer_class, 3, extras, **options
            )
            trainer.train()
        return trainer

    try:
        trainer = trained(VLNormGRPOTrainer)
    except Exception as ours:
        with pytest.raises(Exception):  # noqa: B017 (its errors are of any type)
            trained(GRPOTrainer)
            print(f"GRPOTrainer trains this, where we raise {ours!r}")
        return
    assert list(tmp_path.glob("VLNormGRPOTrainer/checkpoint-1/*.safetensors"))
    can_copy_the_start = adapter not in ("random, biases", "prompt tuning")  # PEFT allows no second adapter of these
    assert not (beta and can_copy_the_start) or logged(trainer, "kl")[0] < 1e-4


def test_an_offloaded_reference(tiny, tmp_path):
    places = dict.fromkeys(("model.embed_tokens", "lm_head", "model.norm", "model.rotary_emb"), "cpu")
    loading = {"device_map": places | {"model.layers": "disk"}, "offload_folder": str(tmp_path / "off")}
    trainer = trainer_for(load(tiny), tmp_path, beta=0.1, model_init_kwargs=loading)
    trainer.train()
    assert logged(trainer, "kl")[0] < 1e-8


@pytest.mark.parametrize("kind", [models.WordLevel, lambda vocabulary: models.BPE(vocabulary, [])])
def test_a_vocabulary_that_cannot_spell_english(tiny, tmp_path, kind):
    inner = Tokenizer(kind({token: number for number, token in enumerate(["<eos>", *"ACGU"])}))
    inner.pre_tokenizer = pre_tokenizers.Split("", "isolated")
    words = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, eos_token="<eos>", pad_token="<eos>")
    trainer_for(load(tiny), tmp_path, lora(), {"processing_class": words}).save_model()
    assert json.loads((tmp_path / "vlnorm_adapter.json").read_text())["outputs"]


def test_a_record_that_fails_does_not_cost_the_save(tiny, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("vlnorm_trl.policy.saved_adapter.Outputs.of", lambda *_: 1 / 0)
    trainer_for(load(tiny), tmp_path, lora()).save_model()
    assert (tmp_path / "adapter_model.safetensors").exists() and "Leaving out the adapter's record" in caplog.text


def test_a_saved_config_keeps_its_dropout(tiny, tmp_path):
    trainer = trainer_for(load(tiny, attention_dropout=0.1), tmp_path)
    trainer.save_model()
    assert (trainer.model.config.attention_dropout, load(tmp_path).config.attention_dropout) == (0, 0.1)


def test_an_end_token_is_no_tag(tiny, tmp_path):
    words, model = tokenizer(), load(tiny)
    words.add_special_tokens({"bos_token": "<s>", "additional_special_tokens": ["</s>"]})
    ids = [*words("42")["input_ids"], words.convert_tokens_to_ids("</s>")]
    model.resize_token_embeddings(len(words), mean_resizing=False)
    model.generation_config.eos_token_id = [END, ids[-1]]
    rollout = {"prompt_ids": [[5]] * 4, "completion_ids": [ids] * 4, "logprobs": None}
    trainer = trainer_for(model, tmp_path, extras={"processing_class": words, "rollout_func": lambda *_: rollout})
    assert trainer.sample_and_score([{"prompt": "6*7="}] * 4)[0].generated.completion == "42"


@pytest.mark.parametrize("is_changed", [False, True])
def test_a_pinned_revision_is_compared_with_its_own_files(tiny, tmp_path, monkeypatch, caplog, is_changed):
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    model = load(tiny)
    for commit in "ab":
        model.model.norm.weight.data += 1
        model.save_pretrained(tmp_path / "models--me--base/snapshots" / (commit * 40))
    model.model.norm.weight.data += is_changed
    model.name_or_path = model.config.name_or_path = "me/base"
    trainer_for(model, tmp_path / "run", lora()).train()
    assert ("differs from its files" in caplog.text) == is_changed


# What the checks must not miss


def test_a_frozen_adapter_with_biases_is_trained(tiny, tmp_path):
    model = peft.PeftModel.from_pretrained(load(tiny), first_stage(tiny, tmp_path / "sft", bias="all"))
    trained = [name for name, p in trainer_for(model, tmp_path).model.named_parameters() if p.requires_grad]
    assert any("lora_A" in name for name in trained)


@pytest.mark.parametrize(("start", "is_lost"), [("pissa_niter_4", True), ("pissa", False)])
def test_a_start_that_loading_cannot_repeat_is_pointed_out(tiny, tmp_path, caplog, start, is_lost):
    trainer_for(load(tiny), tmp_path, lora(init_lora_weights=start)).train()
    assert ["cannot repeat" in line for line in our_warnings(caplog)] == [True] * is_lost


def test_merging_loads_the_base_with_the_runs_config(vlnorm, small_run):
    arguments = ("--use_peft", "--model_init_kwargs", json.dumps(YARN), "--eval_strategy", "no", "--output_dir", "run")
    assert vlnorm("train", *small_run, *arguments)[0] == vlnorm("merge", "run")[0] == 0
    assert load("run-merged").config.rope_parameters["rope_type"] == "yarn"


def test_fewer_rows_than_a_batch_are_refused_but_can_be_evaluated(tiny, tmp_path):
    trainer = make_trainer(tiny, tmp_path, prompts=2)
    assert trainer.evaluate(questions(1))["eval_avg@4"] == 0.5
    with pytest.raises(InputError, match="has 2 training rows, but one generation batch takes 3"):
        trainer.train()
