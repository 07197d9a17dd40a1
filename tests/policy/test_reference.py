"""The KL term's reference is the model that training starts from, and stays it."""

import pytest
import torch
import transformers
from harness import flat, load, logged
from peft import PeftModel, get_peft_model
from scripts_model import first_stage, logits, lora, merged_first_stage, trainer_for


def resized(tiny, folder):
    model = load(tiny)
    model.resize_token_embeddings(270, mean_resizing=False)
    return model


def with_a_second_adapter_active(tiny, folder):
    model = PeftModel.from_pretrained(load(tiny), first_stage(tiny, folder))
    model.add_adapter("second", lora(r=2, init_lora_weights=False))
    model.set_adapter("second")
    return model


def with_transformers_own_adapter(tiny, folder):
    model = load(tiny)
    model.add_adapter(lora(init_lora_weights=False))
    return model


def with_other_rope(tiny, folder):
    return transformers.AutoModelForCausalLM.from_pretrained(
        tiny, rope_parameters={"rope_type": "default", "rope_theta": 3.0}
    )


STARTS = {
    "merged in memory": lambda tiny, folder: merged_first_stage(tiny, folder).requires_grad_(),
    "never saved": lambda tiny, folder: transformers.Qwen2ForCausalLM(
        transformers.Qwen2Config.from_dict(load(tiny).config.to_dict() | {"_name_or_path": ""})
    ),
    "resized": resized,
    "another rope": with_other_rope,
    "PiSSA, given": lambda tiny, folder: get_peft_model(load(tiny), lora(init_lora_weights="pissa")),
    "an adapter on the embeddings": lambda tiny, folder: PeftModel.from_pretrained(
        load(tiny), first_stage(tiny, folder, target_modules=["embed_tokens", "q_proj"]), is_trainable=True
    ),
    "a second adapter": with_a_second_adapter_active,
    "transformers' own adapter": with_transformers_own_adapter,
}


def assert_kl_starts_at_zero(trainer):
    trainer.train()
    before_an_update, after_it = logged(trainer, "kl")
    assert before_an_update < 1e-9 < after_it / 100


@pytest.mark.parametrize("start", STARTS)
def test_a_model_that_differs_from_its_files(tiny, tmp_path, start):
    model = STARTS[start](tiny, tmp_path / "sft")
    expected = logits(model)
    trainer = trainer_for(model, tmp_path / "run", beta=0.04, max_steps=2, learning_rate=1.0)
    torch.testing.assert_close(logits(trainer.model), expected)
    assert_kl_starts_at_zero(trainer)


@pytest.mark.parametrize("start", ["pissa", False])
def test_a_new_adapter_that_begins_by_changing_the_output(tiny, tmp_path, start):
    adapter = lora(init_lora_weights=start)
    assert_kl_starts_at_zero(trainer_for(load(tiny), tmp_path, adapter, beta=0.04, max_steps=2, learning_rate=1.0))


def test_a_second_trainer_starts_from_where_the_first_ended(tiny, tmp_path):
    model = get_peft_model(load(tiny), lora())
    for _ in range(2):
        assert_kl_starts_at_zero(trainer_for(model, tmp_path, beta=0.04, max_steps=2, learning_rate=1.0))


def test_a_run_with_a_reference_adapter_resumes_to_the_same_weights(tiny, tmp_path):
    def trained(folder, **resuming):
        options = {"beta": 0.5, "max_steps": 3, "save_strategy": "steps", "save_steps": 1}
        trainer = trainer_for(load(tiny), tmp_path / folder, lora(init_lora_weights="pissa"), **options)
        trainer.train(**resuming)
        return flat(trainer.model.parameters())

    unbroken = trained("unbroken")
    torch.testing.assert_close(trained("resumed", resume_from_checkpoint=tmp_path / "unbroken/checkpoint-1"), unbroken)
