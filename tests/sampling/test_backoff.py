"""`dynamic_sampling_backoff`."""

import json

import formula
import pytest
import torch
from harness import first_token, flat, load, logged, make_trainer, relative_error
from scenarios import KEPT, ONLY_SOME

from vlnorm_trl.errors import InputError
from vlnorm_trl.sampling.rounds.backoff import Backoff

PROMPTS = 8


def trainer_with_backoff(model, folder, script=ONLY_SOME, reward=first_token, **options):
    """Its `scored` holds the prompt of each group that was sampled, by optimizer step."""
    scored = {}

    def noting(number, trainer_state, **kwargs):
        scored.setdefault(trainer_state.global_step, []).extend(number[::4])
        return reward(number=number, trainer_state=trainer_state, **kwargs)

    options = {"dynamic_sampling": True, "dynamic_sampling_backoff": True, "learning_rate": 0.01, **options}
    trainer = make_trainer(model, folder, script, prompts=PROMPTS, extras={"reward_funcs": noting}, **options)
    trainer.scored = scored
    return trainer


def passes_drawn(outcomes, passes):
    backoff, drawn = Backoff(1), []
    for data_pass in range(passes):
        if not backoff.sits_out(0, data_pass):
            backoff.note(0, data_pass, outcomes[len(drawn)])
            drawn.append(data_pass)
    return drawn


def test_a_prompt_sits_out_one_two_then_four_passes_and_a_signal_resets_that():
    assert passes_drawn([False] * 6, 21) == [0, 2, 5, 10, 15, 20]
    assert passes_drawn([False, False, False, True, False, True, True], 15) == [0, 2, 5, 10, 11, 13, 14]


def test_a_run_samples_what_the_rule_says(tiny, tmp_path):
    """Each pass over these prompts fills one batch. Prompt 7 comes after the last informative one."""
    trainer = trainer_with_backoff(tiny, tmp_path, max_steps=12, dynamic_sampling_max_rounds=20)
    trainer.train()
    assert trainer._vlnorm.rounds.drawn == 11 * PROMPTS + 7
    assert [step for step, prompts in trainer.scored.items() if prompts[0] == 0 or prompts[:2] == [7, 0]] == [
        0,
        2,
        5,
        10,
    ]
    costs = logged(trainer, "dynamic_sampling/sampled_per_trained")
    assert costs == pytest.approx([len(prompts) / 3 for prompts in trainer.scored.values()])

    plain = trainer_with_backoff(tiny, tmp_path, max_steps=12, dynamic_sampling_backoff=False)
    plain.train()
    assert sum(costs) < 0.8 * sum(logged(plain, "dynamic_sampling/sampled_per_trained"))
    assert torch.equal(flat(trainer.model.parameters()), flat(plain.model.parameters())), "the same groups are kept"


def test_the_gradient_is_that_of_the_kept_groups(tiny, tmp_path):
    trainer = trainer_with_backoff(tiny, tmp_path, max_steps=1, learning_rate=1.0)
    trainer.train()
    update = flat(load(tiny).parameters()) - flat(trainer.model.parameters())
    assert relative_error(update, formula.update(load(tiny), formula.batch_of(KEPT, **ONLY_SOME))) < 1e-4


def test_when_every_prompt_sits_out_the_run_goes_on_and_one_that_becomes_learnable_returns(tiny, tmp_path):
    def from_step_four(completion_ids, trainer_state, **kwargs):
        return first_token(completion_ids) if trainer_state.global_step >= 4 else [0.0] * len(completion_ids)

    trainer = trainer_with_backoff(tiny, tmp_path, reward=from_step_four, max_steps=6, dynamic_sampling_max_rounds=4)
    trainer.train()
    assert logged(trainer, "dynamic_sampling/filled_groups") == [3, 3, 3, 3, 0, 0]
    assert logged(trainer, "dynamic_sampling/sitting_out_share")[3] > 0.5


@pytest.mark.parametrize("options", [{}, {"dynamic_sampling_oversample": 2}], ids=str)
def test_a_resume_is_exact(tiny, tmp_path, options):
    options = {"max_steps": 7, "save_strategy": "steps", "save_steps": 3, "shuffle_dataset": True, **options}
    whole = trainer_with_backoff(tiny, tmp_path / "whole", **options)
    whole.train()
    resumed = trainer_with_backoff(tiny, tmp_path / "resumed", **options)
    resumed.train(tmp_path / "whole/checkpoint-3")
    assert resumed.scored == {step: prompts for step, prompts in whole.scored.items() if step >= 3}
    assert torch.equal(flat(resumed.model.parameters()), flat(whole.model.parameters()))


def test_the_stored_table_is_small_and_only_fits_its_own_data_set():
    backoff = Backoff(500_000)
    for row in range(0, 500_000, 7):
        backoff.note(row, row % 11, had_signal=False)
    stored = json.dumps(backoff.to_json())
    assert len(stored) < 5 * 500_000
    restored = Backoff.from_json(json.loads(stored), 500_000)
    assert [restored.sits_out(row, 1) for row in (0, 1, 7)] == [True, False, True]
    assert not Backoff.from_json(json.loads(stored), 499_999).sits_out(0, 1)


def test_it_needs_dynamic_sampling(tmp_path):
    with pytest.raises(InputError, match="without `dynamic_sampling"):
        make_trainer("no such model", tmp_path, dynamic_sampling_backoff=True)
