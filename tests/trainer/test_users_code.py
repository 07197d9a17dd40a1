"""A user's sampler, tools and environments are honoured, or refused at the start."""

import json
from pathlib import Path

import pytest
from harness import make_trainer
from tool_model import write_tool_recipe

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.errors import InputError


@pytest.mark.parametrize("method", ["_get_train_sampler", "get_train_dataloader"])
def test_dynamic_sampling_refuses_an_order_of_prompts_that_it_would_ignore(tiny, tmp_path, method):
    curriculum = type("Curriculum", (VLNormGRPOTrainer,), {method: lambda self, dataset=None: []})
    with pytest.raises(InputError, match=method):
        make_trainer("no such model", tmp_path, None, curriculum, dynamic_sampling=True)

    trainer = make_trainer(tiny, tmp_path, dynamic_sampling=True)
    setattr(trainer, method, getattr(trainer, method))
    with pytest.raises(InputError, match=method):
        trainer.train()


def scores_of(vlnorm, recipe, *overrides):
    assert vlnorm("eval", "--config", recipe, "--output_dir", "scores", *overrides)[0] == 0
    return json.loads(Path("scores/scores.json").read_text())


def test_an_evaluations_lengths_leave_out_tool_output(vlnorm):
    scores = scores_of(vlnorm, write_tool_recipe(tools=["desk.lookup"]))
    assert scores["eval_tools/call_frequency"] > 0
    assert scores["eval_completions/mean_length"] <= scores["eval_completions/max_length"] < 40


@pytest.mark.parametrize(("overrides", "decides"), [((), "Desk"), (("--task_reward", "tidy"), "tidy")])
def test_an_environment_says_what_is_solved_unless_a_reward_is_named(vlnorm, caplog, overrides, decides):
    scores = scores_of(
        vlnorm, write_tool_recipe(environment_factory="desk.Desk", reward_funcs=["desk.tidy"]), *overrides
    )
    assert 0 < scores["eval_rewards/Desk/mean"] < 1
    assert scores["eval_avg@4"] == pytest.approx(scores[f"eval_rewards/{decides}/mean"])
    assert ("name it in `task_reward`" in caplog.text) == (not overrides)
