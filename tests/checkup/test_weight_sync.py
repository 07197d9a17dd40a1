"""The check of vLLM's weights, beside a stand-in for an engine. tests/sampling/test_vllm.py has a real one."""

import random
from types import SimpleNamespace

import formula
import pytest
from harness import load, make_trainer

from vlnorm_trl.checkup.sampler import measure_weight_sync
from vlnorm_trl.checkup.stepper import Stepper

PROMPT = [5, 6]


def scored_by(model, ids):
    logprobs = formula.log_probs(model, {"prompt": PROMPT, "ids": ids}).tolist()
    generated = SimpleNamespace(prompt_ids=PROMPT, completion_ids=ids, tool_mask=None, logprobs=logprobs)
    return SimpleNamespace(generated=generated)


@pytest.mark.parametrize("is_stale", [False, True])
def test_the_shift_is_that_of_responses_which_the_update_has_not_seen(tiny, tmp_path, monkeypatch, is_stale):
    trainer = make_trainer(tiny, tmp_path, optim="adamw_torch", learning_rate=0.0)
    trainer.train()
    first_weights, rng = load(tiny), random.Random(0)
    # One long response repeats a token. An update on it moves its own log-probabilities, and few others.
    repetitive = [7] * 300
    others, fresh = ([[rng.randrange(10, 250) for _ in range(40)] for _ in range(3)] for _ in range(2))
    group = [scored_by(first_weights, ids) for ids in (repetitive, *others)]

    engine = first_weights if is_stale else trainer.model
    trainer.vllm_generation = SimpleNamespace(mode="server", generation_kwargs={})
    monkeypatch.setattr(trainer, "sample_and_score", lambda rows: [scored_by(engine, ids) for ids in fresh])
    gap, shift, allowed = measure_weight_sync(trainer, Stepper(trainer), group, {})

    assert gap == (pytest.approx(shift, rel=0.3) if is_stale else pytest.approx(0, abs=1e-4))
    assert (gap > 2 * allowed) == is_stale
