import functools
from collections import Counter

import pytest
import torch
import transformers
from harness import DEVICE, END, PRECISION, load, logged, make_trainer
from peft import LoraConfig, get_peft_model
from peft.tuners import lora
from torch.utils._python_dispatch import TorchDispatchMode

from vlnorm_trl.sampling.decoding.lean_layers import lean_layers
from vlnorm_trl.sampling.decoding.loop import decode
from vlnorm_trl.shipped import model_path

IDS = torch.randint(250, (4, 6), generator=torch.Generator().manual_seed(0)).to(DEVICE)
# A GPU may lack bfloat16, so there it is tried only if `make test-gpu` asks for it.
HALF_TYPES = {
    "bf16": [torch.bfloat16],
    "fp16": [torch.float16],
    "float32": [torch.float16] + [torch.bfloat16] * (DEVICE == "cpu"),
}
GREEDY = {"max_new_tokens": 12, "min_new_tokens": 12, "do_sample": False, "pad_token_id": END}


def adapter(**options):
    return LoraConfig(**{"target_modules": "all-linear", "lora_alpha": 3, "init_lora_weights": False} | options)


def with_lora(model, **options):
    torch.manual_seed(0)
    return get_peft_model(model, adapter(**options)).eval()


def lora_layers(model):
    return [module for module in model.modules() if isinstance(module, lora.LoraLayer)]


def lean_count(model):
    before = sum("forward" in vars(layer) for layer in lora_layers(model))
    with torch.no_grad(), lean_layers(model):
        return sum("forward" in vars(layer) for layer in lora_layers(model)) - before


@torch.no_grad()
def logit_error(model):
    torch.manual_seed(0)
    expected = model(input_ids=IDS).logits.float()
    with lean_layers(model):
        torch.manual_seed(0)
        return float((model(input_ids=IDS).logits - expected).norm() / expected.norm())


def greedy(model):
    tokens = model.generate(input_ids=IDS, **GREEDY, custom_generate=decode)
    assert torch.equal(tokens, model.generate(input_ids=IDS, **GREEDY))
    return tokens.tolist()


@pytest.mark.on_the_gpu
@pytest.mark.parametrize("kind", ["qwen2", "gpt2"])
@pytest.mark.parametrize("options", [{}, {"use_rslora": True, "alpha_pattern": {"up_proj|c_fc": 9}}], ids=str)
def test_plain_lora_is_lean_and_gives_pefts_tokens(models, kind, options):
    model = with_lora(load(models[kind]), **options, fan_in_fan_out=kind == "gpt2").to(DEVICE)
    assert lean_count(model) == len(lora_layers(model))
    assert logit_error(model) < 1e-5
    assert greedy(model) != greedy(load(models[kind]).to(DEVICE))
    assert not any("forward" in vars(module) for module in model.modules())


def test_each_call_follows_the_weights_and_the_active_adapters(tiny):
    model = with_lora(load(tiny))
    outputs = [greedy(model)]
    lora_layers(model)[0].lora_B["default"].weight.data.mul_(-5)
    outputs.append(greedy(model))
    model.add_adapter("other", adapter(r=3, target_modules=["q_proj", "up_proj"]))
    model.base_model.set_adapter(["default", "other"])
    outputs.append(greedy(model.eval()))
    model.set_adapter("default")
    with model.disable_adapter():
        outputs.append(greedy(model))
    assert outputs[-1] == greedy(load(tiny))
    assert len(set(map(str, outputs))) == 4
    model.merge_adapter()
    assert greedy(model) == outputs[1]


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_quantized_base(bits, dtype):
    pytest.importorskip("bitsandbytes")
    quantization = transformers.BitsAndBytesConfig(**{f"load_in_{bits}bit": True}, bnb_4bit_compute_dtype=dtype)
    base = transformers.AutoModelForCausalLM.from_pretrained(
        model_path("starter"), quantization_config=quantization, dtype=dtype
    )
    model = with_lora(base).train()  # in evaluation mode, bitsandbytes repacks its weights on some CPUs
    assert lean_count(model) == len(lora_layers(model)) > 0
    if bits == 4 and dtype == torch.float32:
        greedy(model)
    with torch.no_grad():
        layer, hidden = lora_layers(model)[0], torch.randn(3, 2, base.config.hidden_size, dtype=dtype)
        expected = layer(hidden)
        with lean_layers(model):
            assert (layer(hidden) - expected).norm() <= 2 * torch.finfo(dtype).eps * expected.norm()
        assert (layer.base_layer(hidden) - expected).norm() > 0.05 * expected.norm()


def doubled(module, inputs, output):
    return 2 * output


@pytest.mark.parametrize(
    "hook",
    [
        lambda layer: layer.register_forward_hook(doubled),
        lambda layer: layer.base_layer.register_forward_hook(doubled),
        lambda layer: layer.lora_A["default"].register_forward_pre_hook(lambda module, inputs: 2 * inputs[0]),
        lambda layer: setattr(layer.lora_B["default"], "forward", lambda x: x.sum(-1, keepdim=True)),
        lambda layer: torch.nn.utils.parametrizations.weight_norm(layer.lora_B["default"]),
    ],
)
def test_a_hooked_layer_keeps_pefts_path(tiny, hook):
    model = with_lora(load(tiny))
    hook(lora_layers(model)[2])
    assert lean_count(model) == len(lora_layers(model)) - 1
    assert logit_error(model) < 1e-5


@pytest.mark.parametrize("options", [{"use_dora": True}, {"lora_bias": True}, {"lora_dropout": 0.5}], ids=str)
def test_what_is_not_plain_lora_keeps_pefts_path(tiny, options):
    model = with_lora(load(tiny), target_modules=["q_proj", "v_proj"], **options).train()
    assert lean_count(model) == 0
    assert logit_error(model) < 1e-5


def test_a_patched_class_and_a_global_hook_keep_pefts_path(tiny, monkeypatch):
    model, forward = with_lora(load(tiny)), lora.Linear.forward
    with torch.nn.modules.module.register_module_forward_hook(lambda *_: None):
        assert lean_count(model) == 0
    monkeypatch.setattr(lora.Linear, "forward", functools.wraps(forward)(lambda self, x: 2 * forward(self, x)))
    assert lean_count(model) == 0


class Casts(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.by_tensor = Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator is torch.ops.aten._to_copy.default:
            self.by_tensor[args[0].data_ptr()] += 1
        return operator(*args, **kwargs or {})


def test_mixed_precision_casts_a_weight_once_in_each_call(tiny):
    model = load(tiny)
    model.forward = torch.autocast("cpu", torch.bfloat16)(model.forward)  # as accelerate does
    weight = model.model.layers[0].mlp.up_proj.weight
    with Casts() as casts:
        before = greedy(model)
    assert casts.by_tensor[weight.data_ptr()] == 1 + GREEDY["max_new_tokens"]  # our loop, and then transformers'
    weight.data.neg_()
    assert greedy(model) != before


def surprise_gaps(tiny, folder, dtype):
    def parity(completion_ids, **kwargs):
        return [float(ids[0] % 2) for ids in completion_ids]

    model = with_lora(load(tiny).to(dtype), lora_alpha=32)
    extras = {"rollout_func": None, "reward_funcs": parity}
    options = {"per_device_train_batch_size": 96, "mask_truncated_completions": False, "bf16": dtype == torch.bfloat16}
    trainer = make_trainer(model, folder, prompts=24, extras=extras, max_steps=2, **options)
    trainer.train()
    return logged(trainer, "sampling/surprise_gap")


@pytest.mark.on_the_gpu
@pytest.mark.parametrize("dtype", HALF_TYPES[PRECISION])
def test_the_sampler_stays_the_trained_policy_in_16_bits(tiny, tmp_path, dtype):
    before_an_update, after_it = surprise_gaps(tiny, tmp_path, dtype)
    assert max(abs(before_an_update), abs(after_it)) < 0.08


def test_control_a_sampler_without_the_adapter_has_a_gap(tiny, tmp_path, monkeypatch):
    def base_only(layer):
        return isinstance(layer, lora.LoraLayer) and layer.base_layer.forward

    monkeypatch.setattr("vlnorm_trl.sampling.decoding.lean_layers._lean_lora", base_only)
    assert min(surprise_gaps(tiny, tmp_path, torch.bfloat16)) > 0.3
