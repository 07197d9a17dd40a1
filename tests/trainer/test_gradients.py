"""The trainer's gradient against the formula, and against stock TRL."""

import copy
import itertools
from types import SimpleNamespace

import formula
import pytest
from harness import (
    ALL_OFF,
    SPEED_UPS,
    TOLERANCE,
    flat,
    load,
    logged,
    make_trainer,
    questions,
    relative_error,
    save_tiny_model,
    update_of,
)
from transformers import TrainerCallback
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.batches import unpadded
from vlnorm_trl.errors import InputError

THREE = range(3)
SOME_MASKED = {"truncated": {(0, 1), (1, 2)}}


def error_against_formula(model, folder, script=None, steps=1, **options):
    trainer = make_trainer(model, folder, script, max_steps=steps, num_iterations=steps, **options)
    expected = formula.update(load(model), formula.batch_of(THREE, **script or {}), steps, **options)
    return relative_error(update_of(trainer), expected), trainer


@pytest.mark.on_the_gpu
@pytest.mark.parametrize("scope", ["batch", "group"])
@pytest.mark.parametrize(
    "options",
    [
        {"aggregation": "vl_norm"},
        {"aggregation": "vl_norm", "vl_alpha": 0.5, "vl_min_length": 5, "vl_max_length": 17},
        {"aggregation": "grpo"},
        {"aggregation": "dapo"},
        {"aggregation": "dr_grpo", "scale_rewards": "none"},
    ],
    ids=str,
)
def test_each_aggregation_with_masked_rows(tiny, tmp_path, options, scope):
    sizes = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": 4}
    assert (
        error_against_formula(tiny, tmp_path, SOME_MASKED, aggregation_scope=scope, **options, **sizes)[0] < TOLERANCE
    )


@pytest.mark.on_the_gpu
@pytest.mark.parametrize("kind", ["qwen2", "gpt2"])
@pytest.mark.parametrize("switches", [{}, ALL_OFF], ids=["fast", "plain"])
@pytest.mark.parametrize("size", [1, 2, 6, 12])
def test_any_micro_batch_size(models, tmp_path, size, switches, kind):
    sizes = {"per_device_train_batch_size": size, "gradient_accumulation_steps": 12 // size}
    assert error_against_formula(models[kind], tmp_path, **sizes, **switches)[0] < TOLERANCE


@pytest.mark.parametrize("beta", [0.0, 0.3])
@pytest.mark.parametrize("switches", list(itertools.product([True, False], repeat=3)), ids=str)
def test_two_iterations_with_clipping_under_each_speed_up(tiny, tmp_path, switches, beta):
    options = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3, "epsilon_high": 0.3, "beta": beta}
    options |= dict(zip(SPEED_UPS, switches, strict=False))
    error, trainer = error_against_formula(tiny, tmp_path, SOME_MASKED, steps=2, **options)
    assert error < TOLERANCE
    assert logged(trainer, "clip_ratio/region_mean")[1] > 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"loss_type": "cispo", "epsilon_high": 1.2},
        {"loss_type": "sapo"},
        {"loss_type": "sapo", "beta": 0.3, "aggregation": "dapo"},
        {"importance_sampling_level": "sequence"},
        {"scale_rewards": "batch"},
        {"activation_checkpointing": True},
        {"pad_to_multiple_of": 16},
        {"max_tokens_per_pass": 20},
    ],
    ids=str,
)
def test_other_options_with_tool_output(tiny, tmp_path, options):
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3}
    assert error_against_formula(tiny, tmp_path, {"tool_output": True}, steps=2, **sizes, **options)[0] < TOLERANCE


@pytest.mark.parametrize("options", [{"dataloader_num_workers": 1}, {"remove_unused_columns": True}, {}], ids=str)
def test_other_ways_to_load_prompts(tiny, tmp_path, options):
    extras = {} if options else {"train_dataset": questions(3).to_iterable_dataset()}
    trainer = make_trainer(
        tiny, tmp_path, extras=extras, per_device_train_batch_size=4, responses_per_step=12, **options
    )
    assert relative_error(update_of(trainer), formula.update(load(tiny), formula.batch_of(THREE))) < TOLERANCE


def test_delta_is_the_dual_clip(tiny, tmp_path):
    assert error_against_formula(tiny, tmp_path, steps=2, delta=1.3, learning_rate=4.0)[0] < TOLERANCE
    with_it, without = (formula.update(load(tiny), formula.batch_of(THREE), 2, 4.0, delta=d) for d in (1.3, None))
    assert relative_error(with_it, without) > 100 * TOLERANCE


@pytest.mark.parametrize("loss_type", ["clipped", "sapo"])
@pytest.mark.parametrize(("accumulation", "per_generation"), [(1, 4), (2, 4), (2, 1), (3, 2)])
def test_steps_that_take_a_part_or_several_generation_batches(tiny, tmp_path, accumulation, per_generation, loss_type):
    trainer = make_trainer(
        tiny, tmp_path, prompts=18, max_steps=2, learning_rate=0.3, loss_type=loss_type,
        per_device_train_batch_size=12 // per_generation, steps_per_generation=per_generation,
        gradient_accumulation_steps=accumulation,
    )  # fmt: skip
    samplers, cut_up, errors = [], [], []
    rollout = trainer.rollout_func

    def snapshot():
        model = load(tiny)
        model.load_state_dict(copy.deepcopy(trainer.model.state_dict()))
        return model

    def note_sampler(prompts, _):
        samplers.append((formula.batch_of(map(int, prompts[::4])), snapshot()))
        cut_up.append(trainer._buffered_inputs)  # the batch before this one
        return rollout(prompts, trainer)

    class Check(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, **kwargs):
            # TRL hands out the micro-batches of each generation batch in order.
            so_far = list(itertools.chain(*cut_up[1:], trainer._buffered_inputs))
            micro_batches = so_far[state.global_step * accumulation :][:accumulation]
            rows = {tuple(p + ids) for batch in micro_batches for p, ids in zip(*unpadded(batch), strict=True)}
            in_step = {"only": lambda row: tuple(row["prompt"] + row["ids"]) in rows, "loss_type": loss_type}
            expected = sum(formula.gradient(snapshot(), batch, old, **in_step) for batch, old in samplers)
            actual = flat(p.grad for p in trainer.model.parameters())
            errors.append(relative_error(actual, expected * per_generation / accumulation))

    trainer.rollout_func = note_sampler
    trainer.add_callback(Check)
    trainer.train()
    assert len(errors) == 2
    assert max(errors) < TOLERANCE


@pytest.mark.parametrize("switches", [{}, ALL_OFF], ids=["fast", "plain"])
@pytest.mark.parametrize("aggregation", ["vl_norm", "grpo", "dapo", "dr_grpo"])
def test_all_masked_batch_has_zero_gradient(tiny, tmp_path, aggregation, switches):
    script = {"truncated": set(itertools.product(THREE, range(4)))}
    trainer = make_trainer(tiny, tmp_path, script, aggregation=aggregation, beta=0.1, **switches)
    assert not update_of(trainer).any()
    assert logged(trainer, "grad_norm") == [0.0]


@pytest.mark.parametrize("loss_type", ["grpo", "dapo", "dr_grpo"])
@pytest.mark.parametrize("extra", [{}, {"beta": 0.2}, {"entropy_coef": 0.1}, {"top_entropy_quantile": 0.5}], ids=str)
def test_baselines_match_stock_trl(tiny, tmp_path, loss_type, extra):
    options = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": 4, "loss_type": loss_type, **extra}
    options |= {"num_iterations": 2, "max_steps": 2, "learning_rate": 0.2}
    trainers = (make_trainer(tiny, tmp_path, SOME_MASKED, cls, **options) for cls in (VLNormGRPOTrainer, GRPOTrainer))
    (ours, our_losses), (stock, stock_losses) = ((update_of(t), logged(t, "loss")) for t in trainers)
    assert relative_error(ours, stock) < TOLERANCE
    assert our_losses == pytest.approx(stock_losses, abs=1e-5)


@pytest.mark.parametrize(
    "extra",
    [
        {"temperature": 0.7},
        {"off_policy_mask_threshold": 0.01},
        {"multi_objective_aggregation": "normalize_then_sum"},
        {"use_adaptive_entropy": True, "entropy_coef": 0.1, "entropy_target": 9.0},
        {"beta": 0.2, "use_bias_correction_kl": False, "sync_ref_model": True, "ref_model_sync_steps": 1},
        {"cast_lm_head_to_fp32": True, "log_completions": True},
    ],
    ids=str,
)
def test_further_trl_options_mean_what_they_do_in_trl(tiny, tmp_path, extra):
    options = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3, "loss_type": "dapo", **extra}
    options |= {"num_iterations": 2, "max_steps": 3, "learning_rate": 0.3, "prompts": 6}
    ours, stock = (
        update_of(make_trainer(tiny, tmp_path, None, c, **options)) for c in (VLNormGRPOTrainer, GRPOTrainer)
    )
    assert relative_error(ours, stock) < TOLERANCE


def test_vespo_and_router_loss_match_stock_trl(tmp_path):
    experts = {"num_local_experts": 2, "num_experts_per_tok": 1, "router_aux_loss_coef": 0.5}
    model = save_tiny_model("mixtral", tmp_path / "model", **experts)
    options = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3, "loss_type": "vespo"}
    ours = update_of(make_trainer(model, tmp_path, aggregation="dapo", **options))
    assert relative_error(ours, update_of(make_trainer(model, tmp_path, None, GRPOTrainer, **options))) < TOLERANCE


def test_subclass_supplies_its_own_weights(tiny, tmp_path):
    class ByRoot(VLNormGRPOTrainer):
        def response_weights(self, lengths, group_size):
            return lengths**-0.5 / group_size

    trainer = make_trainer(tiny, tmp_path, SOME_MASKED, ByRoot, per_device_train_batch_size=1, responses_per_step=12)
    batch = formula.batch_of(THREE, **SOME_MASKED)
    expected = formula.gradient(load(tiny), batch, weigh=lambda lengths: [max(n, 1) ** -0.5 / 4 for n in lengths])
    assert relative_error(update_of(trainer), expected) < TOLERANCE


def test_subclass_may_give_a_uniform_group_an_advantage(tiny, tmp_path):
    def update(base):
        class Bonus(base):
            def _generate_and_score_completions(self, inputs):
                batch = super()._generate_and_score_completions(inputs)
                return {**batch, "advantages": batch["advantages"] + 0.5}

        return update_of(make_trainer(tiny, tmp_path, None, Bonus, loss_type="dapo", num_iterations=2, max_steps=2))

    assert relative_error(update(VLNormGRPOTrainer), update(GRPOTrainer)) < TOLERANCE


def test_a_samplers_log_probs_travel_with_their_rows(tiny, tmp_path):
    def update(trainer_class):
        sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3}
        options = {"loss_type": "dapo", "vllm_importance_sampling_mode": "token_truncate", **sizes}
        trainer = make_trainer(tiny, tmp_path, None, trainer_class, **options)
        rollout = trainer.rollout_func

        def with_log_probs(prompts, _):
            output = rollout(prompts, trainer)
            return {**output, "logprobs": [[-4 - token / 64 for token in ids] for ids in output["completion_ids"]]}

        # TRL's correction for vLLM, without vLLM.
        trainer.rollout_func, trainer.use_vllm, trainer._last_loaded_step = with_log_probs, True, 0
        trainer.vllm_generation = SimpleNamespace(sleep=lambda: None, sync_weights=lambda: None)
        return update_of(trainer)

    assert relative_error(update(VLNormGRPOTrainer), update(GRPOTrainer)) < TOLERANCE


def test_negative_weights_are_refused(tiny, tmp_path):
    class Negative(VLNormGRPOTrainer):
        def response_weights(self, lengths, group_size):
            return -lengths

    with pytest.raises(InputError, match="response_weights"):
        make_trainer(tiny, tmp_path, None, Negative).train()


def test_rows_without_gradient_are_skipped_but_a_subclass_loss_sees_them(tiny, tmp_path):
    class OwnLoss(VLNormGRPOTrainer):
        def _compute_loss(self, model, inputs):
            return super()._compute_loss(model, inputs)

    def rows_run(trainer_class):
        trainer = make_trainer(tiny, tmp_path, SOME_MASKED, trainer_class, num_iterations=2, share_prefixes=False)
        seen = []
        trainer.model.get_input_embeddings().register_forward_hook(lambda _, ids, out: seen.append(len(ids[0])))
        trainer.train()
        return sum(seen[3:])  # after the three forward passes that check the fast forward pass

    # Once under the sampling policy and once to train. One group is uniform, and two more rows are masked.
    assert (rows_run(VLNormGRPOTrainer), rows_run(OwnLoss)) == (2 * 6, 2 * 12)


def test_weight_metrics_are_logged(tiny, tmp_path):
    trainer = make_trainer(tiny, tmp_path)
    trainer.train()
    xs = formula.weights([len(row["ids"]) for row in formula.batch_of(THREE)])
    assert logged(trainer, "weights/max_share") == pytest.approx([max(xs) / sum(xs)])
    assert logged(trainer, "weights/effective_sample_size") == pytest.approx(
        [sum(xs) ** 2 / 12 / sum(x * x for x in xs)]
    )
