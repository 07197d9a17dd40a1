"""The padding probe tells rounding from a model that depends on its padding."""

import random
from types import SimpleNamespace

import pytest
import torch
from accelerate import Accelerator
from gpu_rounding import GpuRounding
from harness import load, save_tiny_model
from trl.trainer.utils import add_fused_lm_head

from vlnorm_trl.ranks import Ranks
from vlnorm_trl.rounding import allowed_difference
from vlnorm_trl.update.forward import Forward

DRAW = random.Random(0)
PROMPTS = [DRAW.choices(range(3, 200), k=length) for length in (30, 19)]
RESPONSES = [DRAW.choices(range(3, 200), k=length) for length in (11, 32)]
PRECISIONS = ["float32", "tf32", "autocast", "bfloat16"]


@pytest.fixture(scope="module")
def deep(tmp_path_factory):
    """It rounds about as much as a small pretrained model does."""
    return save_tiny_model("qwen2", tmp_path_factory.mktemp("deep"), hidden_size=96, num_hidden_layers=6)


def probed(folder, precision, fault=None):
    model = load(folder).to(torch.bfloat16 if precision == "bfloat16" else torch.float32)
    add_fused_lm_head(model, outputs=("log_probs", "entropy"))
    if fault:
        model.model.register_forward_pre_hook(lambda _, args, inputs: (args, inputs | fault(inputs)), with_kwargs=True)
    accelerator = Accelerator(cpu=True)
    args = SimpleNamespace(pad_to_multiple_of=None, trim_padding=True, torch_compile=False)
    forward = Forward(model, args, accelerator, Ranks(accelerator), pad_id=2, is_vlm=False)
    with GpuRounding(tf32=precision == "tf32"), torch.autocast("cpu", enabled=precision == "autocast"):
        forward.check_on_all_ranks(model, None, PROMPTS, RESPONSES)
        return forward.findings, forward.probe(model, PROMPTS, RESPONSES)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_rounding_passes_with_a_margin(deep, precision):
    findings, probe = probed(deep, precision)
    assert (findings.depends_on_padding, findings.trims) == (False, True)
    assert 0 < 3 * max(probe.padded, probe.trimmed) < allowed_difference(probe.rounding)


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_model_that_attends_to_padding_is_found(deep, precision):
    findings, _ = probed(deep, precision, lambda inputs: {"attention_mask": torch.ones_like(inputs["input_ids"])})
    assert (findings.depends_on_padding, findings.trims) == (True, False)


def test_the_probe_leaves_the_random_numbers_alone(tiny):
    model, accelerator = load(tiny), Accelerator(cpu=True)
    add_fused_lm_head(model)
    forward = Forward(model, SimpleNamespace(pad_to_multiple_of=None), accelerator, Ranks(accelerator), 2, False)
    before = torch.get_rng_state()
    forward.probe(model, PROMPTS, RESPONSES)
    assert torch.equal(torch.get_rng_state(), before)
