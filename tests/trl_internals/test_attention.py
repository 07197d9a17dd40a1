"""Grouped queries never reach the quadratic kernel. The CPU stands in for a GPU, with torch's rules for its kernels."""

import formula
import pytest
import torch
from harness import load, make_trainer, relative_error, update_of

from vlnorm_trl.trl_internals import attention


@pytest.fixture
def gpu(monkeypatch):
    """Call it with a compute capability. It returns a list of the kernels that attention then takes."""

    def install(capability):
        def has_flash(dtype):
            return capability >= 8 and dtype != torch.float32

        def attend(query, key, value, attn_mask=None, enable_gqa=False, **options):
            dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else query.dtype
            kernels.append("flash" if has_flash(dtype) and attn_mask is None else "math" if enable_gqa else "efficient")
            return real(query, key, value, attn_mask=attn_mask, enable_gqa=enable_gqa, **options)

        kernels, real = [], torch.nn.functional.scaled_dot_product_attention
        monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", attend)
        monkeypatch.setattr(attention.cuda, "can_use_flash_attention", lambda params: has_flash(params.query.dtype))
        monkeypatch.setattr(attention.cuda, "can_use_efficient_attention", lambda params: not params.enable_gqa)
        monkeypatch.setattr(attention, "_DEVICE_TYPE", "cpu")
        attention._ask_torch.cache_clear()
        return kernels

    yield install
    attention._ask_torch.cache_clear()


@pytest.mark.parametrize(
    ("capability", "options", "kernel"),
    [
        (7, {"bf16": True}, "efficient"),
        (7, {"activation_checkpointing": True}, "efficient"),
        (7, {"trim_padding": False, "max_tokens_per_pass": 1}, "efficient"),  # a row alone has no mask either
        (8, {}, "efficient"),
        (8, {"bf16": True}, "efficient"),  # a prefix tree has a mask
        (8, {"bf16": True, "share_prefixes": False}, "flash"),
    ],
    ids=str,
)
def test_the_update_takes_a_fused_kernel(gpu, tiny, tmp_path, capability, options, kernel):
    expected = formula.update(load(tiny), formula.batch_of(range(3)))
    kernels = gpu(capability)
    error = relative_error(update_of(make_trainer(tiny, tmp_path, **options)), expected)
    assert error < (0.1 if "bf16" in options else 1e-4)
    assert ("math" in kernels, kernels[-1]) == (False, kernel)


def test_control_transformers_alone_takes_the_math_kernel(gpu, tiny, tmp_path, monkeypatch):
    kernels = gpu(7)
    monkeypatch.setattr(attention, "_DEVICE_TYPE", "cuda")
    make_trainer(tiny, tmp_path, share_prefixes=False).train()
    assert kernels[-1] == "math"


def test_a_model_still_compiles_in_one_graph(gpu, tiny):
    gpu(7)
    attention.repeat_keys_without_a_grouped_kernel()
    keys = torch.ones(1, 2, 4, 8)
    decide = torch.compile(
        lambda key: key + attention.sdpa_attention.use_gqa_in_sdpa(None, key, key), backend="eager", fullgraph=True
    )
    assert torch.equal(decide(keys), keys)
