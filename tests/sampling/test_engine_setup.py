"""What needs no engine of how vLLM is started: its share of the GPU, ZeRO-3, and its log."""

import logging
from types import SimpleNamespace

import pytest
import torch
from transformers.integrations import deepspeed
from trl.generation import vllm_generation

from vlnorm_trl.recipe.settings import recipe_values
from vlnorm_trl.sampling.vllm import engine_memory
from vlnorm_trl.sampling.vllm.engine_memory import GIB
from vlnorm_trl.trl_internals import vllm_patches

PARAMETERS = {"countdown_3b": 3_085_938_688, "countdown_7b": 7_615_616_512}
STATES = {
    "ddp": {},
    "zero2": {"deepspeed_plugin": SimpleNamespace(deepspeed_config={"zero_optimization": {"stage": 2}})},
    "zero3": {"deepspeed_plugin": SimpleNamespace(deepspeed_config={"zero_optimization": {"stage": 3}})},
    "fsdp2": {"fsdp_plugin": SimpleNamespace(fsdp_version=2, cpu_offload=None)},
}


def share(monkeypatch, recipe, state, card_gib, **changes):
    """On eight emulated cards."""
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (0, int(card_gib * GIB)))
    values = recipe_values(recipe)
    settings = {"optim": "adamw_torch_fused", "vllm_enable_sleep_mode": True, "vllm_tensor_parallel_size": 1}
    args = SimpleNamespace(device=torch.device("cuda"), world_size=8, **settings | changes)
    model = torch.nn.Linear(PARAMETERS[recipe], 1, bias=False, device="meta")
    accelerator = SimpleNamespace(state=SimpleNamespace(**state))
    return engine_memory.fitted_share(values["vllm_gpu_memory_utilization"], args, accelerator, model, False)


@pytest.mark.parametrize(
    ("recipe", "sharding", "card_gib", "expected"),
    [
        ("countdown_3b", "zero3", 79, 0.6),
        ("countdown_3b", "fsdp2", 39.2, 0.6),
        ("countdown_3b", "ddp", 79, 0.37),  # (79 − 46.0 − 3) / 79, rounded down
        ("countdown_7b", "zero2", 79, 0.6),
        ("countdown_7b", "zero3", 39.2, 0.56),  # (39.2 − 14.2 − 3) / 39.2
    ],
)
def test_the_engine_gets_the_recipes_share_or_what_fits(monkeypatch, recipe, sharding, card_gib, expected):
    assert share(monkeypatch, recipe, STATES[sharding], card_gib) == expected


def test_the_share_stays_where_the_estimate_does_not_apply(monkeypatch):
    zero = {"stage": 3, "offload_optimizer": {"device": "cpu"}}
    offloading = {"deepspeed_plugin": SimpleNamespace(deepspeed_config={"zero_optimization": zero})}
    assert share(monkeypatch, "countdown_7b", offloading, 39.2) == 0.6
    assert share(monkeypatch, "countdown_3b", STATES["ddp"], 79, optim="adamw_8bit") == 0.6
    assert share(monkeypatch, "countdown_7b", STATES["ddp"], 79) == 0.6, "nothing fits, so nothing is gained"


def test_the_engine_starts_without_zero3_and_the_trainer_keeps_it(monkeypatch):
    config = SimpleNamespace(is_zero3=lambda: True)
    monkeypatch.setattr(deepspeed, "_hf_deepspeed_config_weak_ref", lambda: config)
    monkeypatch.setattr(vllm_generation, "LLM", lambda **_: deepspeed.is_deepspeed_zero3_enabled(), raising=False)
    monkeypatch.setattr(vllm_generation, "is_vllm_available", lambda: True)
    with vllm_patches.engine_started_with(dict):
        assert (vllm_generation.LLM(), deepspeed.is_deepspeed_zero3_enabled()) == (False, True)


def test_the_dtype_warning_of_a_weight_sync_is_shown_once(monkeypatch, caplog):
    logger = logging.getLogger(vllm_patches.WEIGHT_LOADERS_LOGGER)
    monkeypatch.setattr(logger, "filters", [])
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)
    for number in range(150):
        vllm_patches.show_dtype_warning_once()
        logger.warning("Attempted to load weight %s with dtype %s into parameter with dtype %s", number, "a", "b")
    logger.warning("Something else")
    assert len(caplog.records) == 2
