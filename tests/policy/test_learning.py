"""A run that cannot learn is refused, one that learns worse is warned of, and a sound one hears nothing."""

import pytest
import torch
import transformers
from harness import END, load, relative_error, save_tiny_model, update_of
from peft import PeftModel, get_peft_model
from scripts_model import first_stage, logits, lora, merged_first_stage, our_warnings, trainer_for

from vlnorm_trl.errors import InputError
from vlnorm_trl.recipe import precision

ADAM = {"optim": "adamw_torch", "learning_rate": 1e-6}


@pytest.mark.parametrize(
    ("dtype", "adapter", "options"),
    [
        (torch.float32, False, ADAM),
        (torch.float32, False, {**ADAM, "bf16": True, "beta": 0.04}),
        (torch.bfloat16, True, {**ADAM, "bf16": True, "beta": 0.04}),
        (torch.bfloat16, False, {"optim": "adamw_torch", "learning_rate": 0.01, "warmup_steps": 1000}),
        (torch.float32, True, {"script": {"rewards": [[1, 1, 1, 1]]}}),  # no signal at all
    ],
)
def test_a_sound_set_up_gets_no_message(tiny, tmp_path, caplog, dtype, adapter, options):
    trainer_for(load(tiny).to(dtype), tmp_path, lora() if adapter else None, **options).train()
    assert our_warnings(caplog) == []


@pytest.mark.parametrize("beta", [0.0, 0.04])
def test_a_frozen_adapter_is_made_trainable(tiny, tmp_path, caplog, beta):
    folder = first_stage(tiny, tmp_path / "sft", modules_to_save=["norm"])
    updates = [
        update_of(trainer_for(PeftModel.from_pretrained(load(tiny), folder, is_trainable=flag), tmp_path, beta=beta))
        for flag in (False, True)
    ]
    assert relative_error(*updates) == 0
    assert ["is_trainable=True" in message for message in our_warnings(caplog)] == [True]


def test_a_frozen_model_can_be_evaluated_but_not_trained(tiny, tmp_path):
    for model in (merged_first_stage(tiny, tmp_path / "sft"), load(tmp_path / "sft")):
        trainer = trainer_for(model, tmp_path / "run")
        assert "eval_avg@4" in trainer.evaluate(trainer.train_dataset)
        with pytest.raises(InputError, match=r"No weight of the model is trainable.*requires_grad_\(True\)"):
            trainer.train()


@pytest.mark.parametrize("activation_checkpointing", [False, True])
@pytest.mark.parametrize("fault", ["merged adapter", "another model's optimizer"])
def test_a_run_whose_gradient_reaches_no_weight_is_refused(tiny, tmp_path, fault, activation_checkpointing):
    model, extras = get_peft_model(load(tiny), lora()), {}
    if fault == "merged adapter":
        model.merge_adapter()
    else:
        extras["optimizers"] = (torch.optim.SGD(load(tiny).parameters(), lr=0.1), None)
    with pytest.raises(InputError, match="cannot learn"):
        trainer_for(model, tmp_path, extras=extras, activation_checkpointing=activation_checkpointing).train()


def test_bfloat16_weights_that_lose_their_updates_are_named(tiny, tmp_path, caplog):
    update = update_of(trainer_for(load(tiny).bfloat16(), tmp_path, **ADAM))
    (message,) = our_warnings(caplog)
    assert "bfloat16" in message
    assert "dtype=torch.float32" in message
    predicted = float(message.split("where ")[1].split("%")[0]) / 100
    assert predicted == pytest.approx(float((update == 0).double().mean()), abs=0.03)


def test_an_optimizer_that_makes_up_for_rounding_gets_no_message(tiny, tmp_path, caplog):
    model = load(tiny).bfloat16()
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-6)
    optimizer.defaults["kahan_sum"] = True
    trainer_for(model, tmp_path, extras={"optimizers": (optimizer, None)}).train()
    assert our_warnings(caplog) == []


def test_an_adapter_that_was_cast_with_its_model_is_trained_in_float32(tiny, tmp_path, caplog):
    trainer = trainer_for(get_peft_model(load(tiny), lora(init_lora_weights=False)).bfloat16(), tmp_path, **ADAM)
    trained = sum(parameter.numel() for parameter in trainer.model.parameters() if parameter.requires_grad)
    assert update_of(trainer).count_nonzero() > 0.9 * trained
    assert our_warnings(caplog) == []


def test_float16_without_a_scaler_is_named(tiny, tmp_path, caplog):
    trainer_for(load(tiny).half(), tmp_path, lora()).train()
    assert ["`fp16=True`" in message for message in our_warnings(caplog)] == [True]


@pytest.mark.parametrize(
    ("kind", "rates"),
    [("qwen2", ["attention_dropout"]), ("falcon", ["attention_dropout", "hidden_dropout"]), ("opt", ["dropout"])],
)
def test_disable_dropout_reaches_rates_that_are_plain_numbers(tmp_path, caplog, kind, rates):
    folder = save_tiny_model(
        kind, tmp_path / kind, **({"ffn_dim": 32, "word_embed_proj_dim": 16} if kind == "opt" else {})
    )

    def update(rate):
        model = transformers.AutoModelForCausalLM.from_pretrained(folder, **dict.fromkeys(rates, rate))
        return update_of(trainer_for(model, tmp_path / "run"))

    assert relative_error(update(0.3), update(0.0)) < 1e-6
    assert not any("disable_dropout" in message for message in our_warnings(caplog))


def test_other_noise_in_training_mode_is_measured(tiny, tmp_path, caplog):
    model = load(tiny)
    model.model.norm.register_forward_hook(lambda norm, _, out: out + norm.training * torch.rand_like(out))
    trainer_for(model, tmp_path, max_steps=2).train()
    assert sum("`disable_dropout` is on" in message for message in our_warnings(caplog)) == 1


def test_a_model_that_overflows_in_float16_is_refused_before_it_samples(vlnorm, small_run, monkeypatch):
    model = load(save_tiny_model("gemma3_text", "gemma", head_dim=8, pad_token_id=END))
    for layer in model.model.layers:
        layer.post_feedforward_layernorm.weight.data.fill_(6e4)
    model.bfloat16().save_pretrained("gemma")
    assert logits(model).isfinite().all()
    monkeypatch.setattr(precision, "_gpu_without_bfloat16", lambda: "Tesla T4")
    command = ["train", *small_run, "--model_name_or_path", "gemma", "--dtype", "bfloat16", "--use_peft"]
    command += ["--use_cpu", "false", "--bf16", "true", "--output_dir", "run"]
    code, _, error = vlnorm(*command)
    advice = "--dtype float32 --bf16 false --fp16 false"
    assert (code, advice in error) == (2, True)
    assert vlnorm(*command, *advice.split())[0] == 0
