"""The check of vLLM's weights, beside a stand-in for an engine. tests/sampling/test_vllm.py has a real one."""

import random
from types import SimpleNamespace

import formula
import pytest
import torch
from harness import load, make_trainer

from vlnorm_trl.checkup.sampler import measure_weight_sync
from vlnorm_trl.checkup.stepper import Stepper

PROMPT = [5, 6]


def scored_by(model, ids):
    logprobs = formula.log_probs(model, {"prompt": PROMPT, "ids": ids}).tolist()
    generated = SimpleNamespace(prompt_ids=PROMPT, completion_ids=ids, tool_mask=None, logprobs=logprobs)
    return SimpleNamespace(generated=generated)


def group_of(model, rng, size=4):
    return [scored_by(model, [rng.randrange(10, 250) for _ in range(40)]) for _ in range(size)]


def test_an_engine_that_holds_float32_weights_in_16_bits_is_not_blamed(tiny, tmp_path, monkeypatch):
    trainer = make_trainer(tiny, tmp_path, optim="adamw_torch", learning_rate=0.0)
    trainer.train()
    engine, rng = load(tiny), random.Random(0)

    def sample_and_score(rows):
        engine.load_state_dict({name: weight.bfloat16() for name, weight in trainer.model.state_dict().items()})
        return group_of(engine, rng)

    config = SimpleNamespace(model_config=SimpleNamespace(dtype=torch.bfloat16))
    llm = SimpleNamespace(llm_engine=SimpleNamespace(vllm_config=config))
    trainer.vllm_generation = SimpleNamespace(mode="colocate", generation_kwargs={}, llm=llm)
    monkeypatch.setattr(trainer, "sample_and_score", sample_and_score)
    found = measure_weight_sync(trainer, Stepper(trainer), sample_and_score([]), {})

    assert found.shift > 0.75
    assert found.gap == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("is_stale", [False, True])
def test_the_shift_is_that_of_responses_which_the_update_has_not_seen(tiny, tmp_path, monkeypatch, is_stale):
    trainer = make_trainer(tiny, tmp_path, optim="adamw_torch", learning_rate=0.0)
    trainer.train()
    first_weights, rng = load(tiny), random.Random(0)
    # One long response repeats a token. An update on it moves its own log-probabilities, and few others.
    repetitive = [7] * 300
    group = [scored_by(first_weights, repetitive), *group_of(first_weights, rng, size=3)]

    engine = first_weights if is_stale else trainer.model
    trainer.vllm_generation = SimpleNamespace(mode="server", generation_kwargs={})
    monkeypatch.setattr(trainer, "sample_and_score", lambda rows: group_of(engine, rng))
    gap, shift, allowed = measure_weight_sync(trainer, Stepper(trainer), group, {})

    assert gap == (pytest.approx(shift, rel=0.3) if is_stale else pytest.approx(0, abs=1e-4))
    assert (gap > 2 * allowed) == is_stale
