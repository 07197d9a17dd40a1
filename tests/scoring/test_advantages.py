"""`response_advantages`, and the other terms of the loss."""

import json

import formula
import pytest
import torch
from harness import END, flat, load, logged, make_trainer, questions, relative_error, save_tiny_model, update_of
from scenarios import KEPT, ONLY_SOME, LeaveOneOutTrainer
from transformers import TrainerCallback
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.errors import InputError

SIZES = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3}


def subclass(*bases, **methods):
    return type("Mine", (*bases, VLNormGRPOTrainer), methods)


def bypassing(self, inputs):
    return GRPOTrainer._generate_and_score_completions(self, inputs)


@pytest.mark.parametrize("methods", [{}, {"_generate_and_score_completions": bypassing}], ids=["plain", "bypassed"])
@pytest.mark.parametrize("dynamic", [False, True])
def test_leave_one_out(tiny, tmp_path, dynamic, methods):
    trainer_class = subclass(LeaveOneOutTrainer, **methods)
    trainer = make_trainer(tiny, tmp_path, ONLY_SOME, trainer_class, 12, dynamic_sampling=dynamic, **SIZES)
    batch = formula.batch_of(KEPT if dynamic else range(3), **ONLY_SOME)
    assert relative_error(update_of(trainer), formula.gradient(load(tiny), batch, leave_one_out=True)) < 1e-4
    assert logged(trainer, "update/trained_share") == [1 if dynamic else 1 / 3]


def test_skipping_weights_and_the_log_follow_it_and_evaluation_does_not(tiny, tmp_path):
    calls = []

    def only_the_last(self, rewards, group_size, advantages):
        calls.append((rewards.shape, group_size))
        return rewards.zero_()[:, 0].index_fill(0, torch.tensor(11), 2)

    def weights(self, lengths, group_size, advantages):
        return advantages.abs()

    trainer = make_trainer(tiny, tmp_path, None, subclass(response_advantages=only_the_last, response_weights=weights))
    model = load(tiny)
    (-4 * formula.log_probs(model, formula.batch_of([2])[3]).sum()).backward()
    assert relative_error(update_of(trainer), flat(p.grad for p in model.parameters())) < 1e-4
    assert (logged(trainer, "update/trained_share"), list(trainer._logs["advantages"])) == ([1 / 12], [0] * 11 + [2])
    assert (trainer.evaluate(questions(3))["eval_avg@4"], calls) == (pytest.approx(7 / 12), [((12, 1), 4)])


@pytest.mark.parametrize(
    "returned", [None, torch.zeros(3, 4), torch.full((12,), torch.nan)], ids=["none", "shape", "nan"]
)
def test_bad_advantages_are_refused(tiny, tmp_path, returned):
    with pytest.raises(InputError, match="`response_advantages` must return 12"):
        make_trainer(tiny, tmp_path, None, subclass(response_advantages=lambda *_: returned)).train()


def test_a_later_base_class_keeps_its_advantages(tiny, tmp_path):
    class Bonus(GRPOTrainer):
        def _generate_and_score_completions(self, inputs):
            batch = super()._generate_and_score_completions(inputs)
            return batch | {"advantages": batch["advantages"] + 0.5}

    both = type("Both", (VLNormGRPOTrainer, Bonus), {})
    ours, stock = (update_of(make_trainer(tiny, tmp_path, None, cls, loss_type="dapo")) for cls in (both, Bonus))
    assert relative_error(ours, stock) < 1e-4


@pytest.mark.parametrize(("keeps", "edits"), [(True, True), (True, False), (False, True)])
def test_advantages_from_kept_rewards_are_refused_under_dynamic_sampling(tiny, tmp_path, keeps, edits):
    class Mine(VLNormGRPOTrainer):
        calls = 0

        def _calculate_rewards(self, *args):
            rewards, self.calls = super()._calculate_rewards(*args), self.calls + 1
            if keeps:
                self.totals = rewards.sum(1).tolist()
            return rewards

        def _generate_and_score_completions(self, inputs):
            batch = super()._generate_and_score_completions(inputs)
            return batch | {"advantages": batch["advantages"] * (1 + edits)}

    trainer = make_trainer(tiny, tmp_path, ONLY_SOME, Mine, prompts=12, dynamic_sampling=True)
    if keeps and edits:
        with pytest.raises(InputError, match="response_advantages"):
            trainer.train()
    else:
        expected = (1 + edits) * formula.gradient(load(tiny), formula.batch_of(KEPT, **ONLY_SOME))
        assert relative_error(update_of(trainer), expected) < 1e-4


def test_an_advantage_for_each_token_in_micro_batches_of_unlike_widths(tiny, tmp_path):
    def per_token(self, inputs):
        batch = VLNormGRPOTrainer._generate_and_score_completions(self, inputs)
        return batch | {"advantages": batch["advantages"][:, None] * batch["completion_mask"]}

    trainer = make_trainer(tiny, tmp_path, None, subclass(_generate_and_score_completions=per_token), **SIZES)
    assert relative_error(update_of(trainer), formula.gradient(load(tiny), formula.batch_of(range(3)))) < 1e-4


def test_a_reward_that_edits_its_arguments_changes_nothing(tiny, tmp_path):
    def reward(completion_ids, **_):
        return [float(ids.pop() == END and ids[0] == 1) for ids in completion_ids]

    trainer = make_trainer(
        tiny, tmp_path, ONLY_SOME, prompts=12, extras={"reward_funcs": reward}, dynamic_sampling=True
    )
    assert relative_error(update_of(trainer), formula.update(load(tiny), formula.batch_of(KEPT, **ONLY_SOME))) < 1e-4


def test_the_log_has_equal_partial_credit_even_if_a_callback_leaves_evaluation_mode(tiny, tmp_path):
    extras = {"reward_funcs": lambda completions, **_: [100.7] * len(completions)}
    trainer = make_trainer(tiny, tmp_path, extras=extras, num_generations=12, max_steps=2)
    trainer.add_callback(
        type("Peek", (TrainerCallback,), {"on_step_end": lambda *_, model, **__: model.eval() and None})
    )
    trainer.train()
    assert logged(trainer, "frac_reward_zero_std") == [1, 1]


# The entropy bonus and the router loss


@pytest.fixture(scope="module")
def experts(tmp_path_factory):
    return save_tiny_model("mixtral", tmp_path_factory.mktemp("experts"), num_local_experts=2, num_experts_per_tok=1)


def gradient_of_term(model, folder, term, trainer_class=VLNormGRPOTrainer, **options):
    off = {"router_aux_loss_coef": 0.0}
    updates = [update_of(make_trainer(model, folder, None, trainer_class, **off | on, **options)) for on in (term, {})]
    return updates[0] - updates[1]


def loss_scale():
    lengths = [len(row["ids"]) for row in formula.batch_of(range(3))]
    return sum(x * length for x, length in zip(formula.weights(lengths), lengths, strict=True))


@pytest.mark.parametrize("term", [{"router_aux_loss_coef": 0.5}, {"entropy_coef": 0.5}], ids=str)
def test_other_terms_follow_the_loss_scale_under_vl_norm_alone(experts, tmp_path, term):
    in_trl = gradient_of_term(experts, tmp_path, term, GRPOTrainer)
    assert relative_error(gradient_of_term(experts, tmp_path, term), loss_scale() * in_trl) < 1e-3
    for options in ({"aggregation": "dr_grpo"}, {"scale_auxiliary_losses": False}):
        assert relative_error(gradient_of_term(experts, tmp_path, term, **options), in_trl) < 1e-3


@pytest.mark.parametrize(
    ("stored", "asked", "is_scaled"), [(True, None, True), (None, None, False), (None, True, True)]
)
def test_a_resumed_run_keeps_the_strength_that_it_had(tiny, tmp_path, stored, asked, is_scaled):
    saving = {"save_strategy": "steps", "save_steps": 1, "entropy_coef": 0.5}
    make_trainer(tiny, tmp_path / "run", **saving).train()
    checkpoint = tmp_path / "run/checkpoint-1"
    state = json.loads((checkpoint / "extra_state.json").read_text())
    if stored is None:  # as earlier releases wrote it
        del state["scale_auxiliary_losses"]
    (checkpoint / "extra_state.json").write_text(json.dumps(state))
    trainer = make_trainer(tiny, tmp_path / "run", max_steps=2, scale_auxiliary_losses=asked, **saving)
    trainer.train(checkpoint)
    fresh = make_trainer(str(checkpoint), tmp_path / "fresh", entropy_coef=0.5, scale_auxiliary_losses=is_scaled)
    assert (
        relative_error(flat(load(checkpoint).parameters()) - flat(trainer.model.parameters()), update_of(fresh)) < 1e-4
    )


def test_a_subclass_gets_the_loss_scale(tiny, tmp_path):
    seen = []

    def compute_loss(self, model, inputs):
        seen.append(inputs["loss_scale"].item())
        return VLNormGRPOTrainer._compute_loss(self, model, inputs)

    make_trainer(tiny, tmp_path, None, subclass(_compute_loss=compute_loss), **SIZES).train()
    assert seen == pytest.approx([loss_scale()] * 3)
