"""`prompt_mean` and `balanced` in the trainer, and overrides that ask for the advantages."""

import dataclasses

import formula
import pytest
import torch
from harness import ALL_OFF, load, make_trainer, relative_error, update_of

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.errors import InputError

# One response is masked, and the last group's advantages are 0.
SCRIPT = {"truncated": {(0, 1)}, "tool_output": True, "rewards": [[1, 0, 0, 1], [0, 1, 0, 0], [1, 1, 1, 1]]}
SIZES = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": 4}


def expected(model, **options):
    return formula.update(load(model), formula.batch_of(range(3), **SCRIPT), **options)


@pytest.mark.parametrize("mode", ["prompt_mean", "balanced"])
@pytest.mark.parametrize(
    "options",
    [
        {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 12, **ALL_OFF},
        {**SIZES, "beta": 0.3},
        {"loss_type": "sapo"},
    ],
    ids=["one row at a time", "kl", "sapo"],
)
def test_the_gradient_is_the_formulas(tiny, tmp_path, mode, options):
    trainer = make_trainer(tiny, tmp_path, SCRIPT, aggregation=mode, num_iterations=2, max_steps=2, **options)
    assert relative_error(update_of(trainer), expected(tiny, steps=2, aggregation=mode, **options)) < 1e-4


def test_control_the_modes_differ(tiny):
    assert relative_error(expected(tiny, aggregation="balanced"), expected(tiny, aggregation="prompt_mean")) > 0.05


class OldSignature(VLNormGRPOTrainer):
    def response_weights(self, lengths, group_size):
        return 2 * super().response_weights(lengths, group_size)


class PerToken(VLNormGRPOTrainer):
    def _generate_and_score_completions(self, inputs):
        batch = super()._generate_and_score_completions(inputs)
        # What stands on padding must not decide a side.
        per_token = torch.where(batch["completion_mask"].bool(), 2 * batch["advantages"][:, None], -100.0)
        return batch | {"advantages": per_token}


@pytest.mark.parametrize("trainer_class", [OldSignature, PerToken])
def test_balanced_under_a_subclass(tiny, tmp_path, trainer_class):
    trainer = make_trainer(tiny, tmp_path, SCRIPT, trainer_class, aggregation="balanced")
    assert relative_error(update_of(trainer), 2 * expected(tiny, aggregation="balanced")) < 1e-4


def test_an_override_gets_the_advantages_by_asking(tiny, tmp_path):
    class OnlySolved(VLNormGRPOTrainer):
        def response_weights(self, lengths, group_size, advantages):
            return super().response_weights(lengths, group_size) * (advantages > 0)

    rows = formula.batch_of(range(3), **SCRIPT)
    only_solved = formula.gradient(load(tiny), rows, only=lambda row: row["reward"])
    assert relative_error(update_of(make_trainer(tiny, tmp_path, SCRIPT, OnlySolved, **SIZES)), only_solved) < 1e-4


@pytest.mark.parametrize("mode", ["prompt_mean", "balanced"])
@pytest.mark.parametrize(
    "setting", [{"vl_alpha": 0.5}, {"vl_min_length": 4}, {"vl_max_length": 9}, {"aggregation_scope": "batch"}], ids=str
)
def test_a_setting_that_the_mode_would_ignore_is_an_error(mode, setting):
    ((key, value),) = setting.items()
    with pytest.raises(InputError, match=f"would ignore `{key}"):
        VLNormGRPOConfig("unused", use_cpu=True, aggregation=mode, **setting)
    with pytest.raises(InputError, match=f"would ignore `{key}"):
        setattr(VLNormGRPOConfig("unused", use_cpu=True, aggregation=mode), key, value)
    with pytest.raises(InputError, match=f"would ignore `{key}"):
        VLNormGRPOConfig("unused", use_cpu=True, **setting).aggregation = mode


def test_the_scope_follows_the_mode_unless_it_was_named():
    args = VLNormGRPOConfig("unused", use_cpu=True)
    balanced = dataclasses.replace(args, aggregation="balanced", steps_per_generation=None)
    assert (args.aggregation_scope, balanced.aggregation_scope) == ("batch", "group")
    balanced.aggregation = "dapo"
    assert balanced.aggregation_scope == "batch"
