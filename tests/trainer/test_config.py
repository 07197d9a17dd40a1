from contextlib import nullcontext

import pytest
from accelerate import ParallelismConfig
from harness import first_token, make_trainer, questions
from trl import GRPOConfig
from trl.trainer import grpo_trainer

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer, refusals
from vlnorm_trl.errors import InputError


def config(**options):
    return VLNormGRPOConfig("unused", use_cpu=True, **options)


@pytest.mark.parametrize(
    ("options", "aggregation"),
    [
        ({}, "vl_norm"),
        ({"loss_type": "cispo"}, "vl_norm"),
        ({"loss_type": "dapo"}, "dapo"),
        ({"loss_type": "grpo", "aggregation": "grpo"}, "grpo"),
    ],
)
def test_aggregation_follows_a_trl_loss_type_and_survives_a_round_trip(options, aggregation):
    first = config(**options)
    assert (
        first.aggregation == config(aggregation=first.aggregation, loss_type=first.loss_type).aggregation == aggregation
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss_type": "dapo", "aggregation": "vl_norm"}, "Remove `loss_type`"),
        ({"loss_type": "bnpo"}, "micro-batch"),
        ({"loss_type": "luspo"}, "aggregation of its own"),
        ({"aggregation": "drgrpo"}, "`dr_grpo`"),
        ({"aggregation_scope": "groups"}, "`group`"),
        ({"vl_alpha": 2}, "vl_alpha.*nearest valid value is 1"),
        ({"max_completion_length": None}, "vl_max_length"),
        ({"responses_per_step": 20}, "does not divide"),
        ({"responses_per_step": 16, "gradient_accumulation_steps": 4}, "makes `gradient_accumulation_steps` 2"),
    ],
)
def test_refusals_give_the_reason(options, cause):
    with pytest.raises(ValueError, match=cause):
        config(**options)


@pytest.mark.parametrize("kind", ["tp_size", "cp_size", "dp_shard_size"])
def test_ranks_may_not_hold_the_same_responses(tiny, tmp_path, kind):
    trainer = make_trainer(tiny, tmp_path)
    with nullcontext() if kind == "dp_shard_size" else pytest.raises(InputError, match="more than once"):
        refusals.check_loaded_model(trainer.args, trainer.model, ParallelismConfig(**{kind: 2}))


def test_stock_config_is_refused(tiny):
    with pytest.raises(TypeError, match="VLNormGRPOConfig"):
        VLNormGRPOTrainer(tiny, first_token, GRPOConfig("unused", use_cpu=True))


def test_continuous_batching_may_not_cast_the_trained_weights(tiny, tmp_path):
    with pytest.raises(ValueError, match="cast"):
        make_trainer(tiny, tmp_path, use_transformers_continuous_batching=True, bf16=True)


@pytest.mark.parametrize("asked", [None, "cpu"])
def test_one_process_uses_one_of_several_devices_unless_asked(tiny, tmp_path, caplog, monkeypatch, asked):
    maps, load = [], grpo_trainer.create_model_from_path
    monkeypatch.setattr(
        grpo_trainer, "create_model_from_path", lambda *a, **k: maps.append(k["device_map"]) or load(*a, **k)
    )
    args = config(bf16=False, beta=0.1, model_init_kwargs=asked and {"device_map": asked})
    args._n_gpu = 4  # as the Trainer counts them on such a machine
    trainer = VLNormGRPOTrainer(tiny, first_token, args, questions(2))
    assert (maps, trainer.args.n_gpu, trainer.args.train_batch_size) == ([asked] * 2, 1, 8)
    assert trainer._wrap_model(trainer.model, training=False) is trainer.model
    assert ("uses one of the 4 devices" in caplog.text) == (not asked)
