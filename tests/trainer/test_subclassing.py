"""What users do to a trainer, each against GRPOTrainer by the update on the same rollouts."""

import copy
import dataclasses
import functools
import pickle

import formula
import peft
import pytest
import torch
from datasets import Dataset
from harness import first_token, flat, load, logged, make_trainer, questions, relative_error, scripted, update_of
from scenarios import KEPT, ONLY_SOME
from transformers import TrainerCallback
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.sampling.rollouts import Generated

BOTH = (VLNormGRPOTrainer, GRPOTrainer)
SIZES = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": 4}
OFF_POLICY = {**SIZES, "num_iterations": 2, "max_steps": 2, "learning_rate": 0.2}


@pytest.fixture
def error(tiny, tmp_path):
    """Of our update against GRPOTrainer's. `subclass` takes either class, and `prepare` either trainer."""

    def compare(subclass=lambda base: base, prepare=lambda trainer: None, extras=None, **options):
        updates = []
        for base in BOTH:
            trainer = make_trainer(
                tiny,
                tmp_path,
                None,
                subclass(base),
                extras=copy.copy(extras),
                **{"loss_type": "dapo"} | OFF_POLICY | options,
            )
            prepare(trainer)
            updates.append(update_of(trainer))
        return relative_error(*updates)

    return compare


def overriding(name, method):
    """`method` takes the trainer, the inherited method and its arguments."""

    def subclass(base):
        def override(self, *args, **kwargs):
            return method(self, getattr(super(cls, self), name), *args, **kwargs)

        return (cls := type("Mine", (base,), {name: override}))

    return subclass


def log_probs(trainer, model, batch):
    ids, mask = (torch.cat([batch[f"prompt_{kind}"], batch[f"completion_{kind}"]], 1) for kind in ("ids", "mask"))
    return trainer._get_per_token_logps_and_entropies(model, ids, mask, batch["completion_ids"].shape[1])[0]


def with_extra_term(trainer, inherited, model, inputs):
    return inherited(model, inputs) - 0.002 * (log_probs(trainer, model, inputs) * inputs["completion_mask"]).sum()


@pytest.mark.parametrize(
    "adapter",
    [
        peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3),
        peft.PromptEncoderConfig(task_type="CAUSAL_LM", num_virtual_tokens=3, encoder_hidden_size=8),
    ],
    ids=["prompt tuning", "p-tuning"],
)
def test_virtual_tokens(error, caplog, adapter):
    assert error(extras={"peft_config": adapter}) < 1e-4
    assert caplog.text.count("Keeping TRL's padding") == 1


def test_virtual_tokens_are_sampled_with(tiny, tmp_path):
    def sampled(base):
        extras = {
            "peft_config": peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3),
            "rollout_func": None,
        }
        return make_trainer(tiny, tmp_path, None, base, extras=extras, top_k=1)._generate(["12", "345"])[1]

    assert sampled(VLNormGRPOTrainer) == sampled(GRPOTrainer)


def test_a_model_that_trimming_would_change_is_found_on_the_first_batch(error, caplog):
    def needs_its_mask(trainer):
        def hook(module, args, kwargs, output):
            output.last_hidden_state = output.last_hidden_state * (2 if kwargs.get("attention_mask") is None else 1)

        trainer.model.model.register_forward_hook(hook, with_kwargs=True)

    assert error(prepare=needs_its_mask) < 1e-4
    assert "disagrees with the plain one" in caplog.text


@pytest.mark.parametrize("asker", ["reward", "rollout_func", "_generate", "_calculate_rewards"])
def test_log_probabilities_that_user_code_asks_for_are_real(error, asker):
    seen = []

    def ask(trainer):
        ids = torch.tensor([[3, 4, 5, 6]])
        seen.append(trainer._get_per_token_logps_and_entropies(trainer.model, ids, ids > 0, 2)[0].sum().item())

    def prepare(trainer):
        inherited = trainer.reward_funcs[0] if asker == "reward" else getattr(trainer, asker)

        def asking(*args, **kwargs):
            ask(trainer)
            return inherited(*args, **kwargs)

        trainer.reward_funcs.__setitem__(0, asking) if asker == "reward" else setattr(trainer, asker, asking)

    assert error(prepare=prepare) < 1e-4
    assert seen[0] == pytest.approx(seen[1], rel=1e-5)
    assert seen[0] < -1


def test_the_candidates_that_vllm_gives_under_top_k_are_kept(error, caplog):
    def with_candidates(trainer, inherited, prompts):
        output = dict(zip(Generated._fields, inherited(prompts), strict=True))
        candidates = [[sorted({token, 3, 4}) for token in ids] for ids in output["completion_ids"]]
        return tuple((output | {"sampling_mask": candidates}).values())

    assert error(overriding("_generate", with_candidates)) < 1e-4
    assert "`sampling_mask`" in caplog.text


def hide_opening(batch):
    batch["completion_mask"][:, :1] = 0


def keep_five(batch):
    batch["completion_mask"] = batch["completion_mask"] * (torch.arange(batch["completion_mask"].shape[1]) < 5)


def add_tool_mask(batch):
    batch["tool_mask"] = (
        (torch.arange(batch["completion_mask"].shape[1]) % 3 != 1).long().expand_as(batch["completion_mask"])
    )


def editing(name, edit, recount=False):
    def method(trainer, inherited, inputs):
        batch = inherited(inputs)
        edit(batch)
        if recount:
            batch["num_items_in_batch"] = (batch["completion_mask"] * batch.get("tool_mask", 1)).sum()
        return batch

    return overriding(name, method)


@pytest.mark.parametrize("loss_type", ["grpo", "dapo", "dr_grpo"])
@pytest.mark.parametrize("edit", [hide_opening, keep_five, add_tool_mask])
def test_edited_masks(error, edit, loss_type):
    assert error(editing("_generate_and_score_completions", edit, recount=True), loss_type=loss_type) < 1e-4


@pytest.mark.parametrize("loss_type", ["grpo", "dapo"])
def test_mask_edited_in_a_micro_batch(error, caplog, loss_type):
    assert error(editing("_prepare_inputs", keep_five), loss_type=loss_type) < 1e-4
    assert "A mask was edited after its batch was weighed" in caplog.text


@pytest.mark.parametrize(
    "edit",
    [
        lambda batch: batch.update(num_items_in_batch=torch.tensor(7)),
        lambda batch: batch.update(advantages=batch["advantages"][:, None] * torch.linspace(0, 1, 40)),
        lambda batch: batch.update(notes=["a"] * 12),
    ],
    ids=["own divisor", "an advantage for each token", "a list"],
)
def test_other_edits(error, edit):
    assert (
        error(
            editing("_generate_and_score_completions", edit),
            gradient_accumulation_steps=1,
            per_device_train_batch_size=12,
        )
        < 1e-4
    )


@pytest.mark.parametrize("scope", ["batch", "group"])
def test_vl_norm_follows_the_last_edit_and_keeps_a_scale_on_its_weights(tiny, tmp_path, scope):
    def edit(batch):
        keep_five(batch)
        batch["aggregation_weights"] *= 2

    subclass = editing("_generate_and_score_completions", edit)(VLNormGRPOTrainer)
    trainer = make_trainer(tiny, tmp_path, None, subclass, aggregation_scope=scope, **SIZES)
    rows = [row | {"ids": row["ids"][:5], "own_tokens": row["own_tokens"][:5]} for row in formula.batch_of(range(3))]
    assert relative_error(update_of(trainer), 2 * formula.gradient(load(tiny), rows, aggregation_scope=scope)) < 1e-4


@pytest.mark.parametrize("loss_type", ["grpo", "dapo"])
@pytest.mark.parametrize("way", ["subclass", "later base class", "instance", "patch", "patch with wraps"])
def test_an_extra_loss_term_sees_every_row(error, monkeypatch, caplog, way, loss_type):
    mine, options = overriding("_compute_loss", with_extra_term), {"loss_type": loss_type, "beta": 0.1}
    if way == "subclass":
        options["subclass"] = mine
    elif way == "later base class":
        options["subclass"] = lambda base: type("Both", (base, mine(GRPOTrainer))[base is GRPOTrainer :], {})
    elif way == "instance":
        options["prepare"] = lambda t: setattr(
            t, "_compute_loss", functools.partial(with_extra_term, t, t._compute_loss)
        )
    else:
        stock = GRPOTrainer._compute_loss

        def patched(self, model, inputs):
            return with_extra_term(self, stock.__get__(self), model, inputs)

        monkeypatch.setattr(
            GRPOTrainer, "_compute_loss", functools.wraps(stock)(patched) if "wraps" in way else patched
        )
    assert error(**options) < 1e-4
    assert caplog.text.count("because of your own `_compute_loss`") == 1
    assert "never reads" not in caplog.text


@pytest.mark.parametrize("watcher", ["training_step", "callback"])
def test_each_micro_batch_has_its_loss_and_gradient(error, watcher):
    seen = []

    def note(model):
        seen.append(flat(parameter.grad for parameter in model.parameters()).norm().item())

    def training_step(trainer, inherited, model, inputs, num_items_in_batch):
        loss = inherited(model=model, inputs=inputs, num_items_in_batch=num_items_in_batch)
        note(model)
        seen.append(loss.item())
        return loss

    class Watcher(TrainerCallback):
        def on_substep_end(self, *args, model, **kwargs):
            note(model)

    way = (
        {"subclass": overriding(watcher, training_step)}
        if watcher != "callback"
        else {"prepare": lambda t: t.add_callback(Watcher)}
    )
    assert error(**way) < 1e-4
    assert seen[: len(seen) // 2] == pytest.approx(seen[len(seen) // 2 :], rel=1e-3, abs=1e-6)


def reversed_groups(trainer, inherited, inputs):
    assert type(inputs) is list
    inputs[:] = inputs[::-1]
    return inherited(inputs=inputs)


def sampler_of_real_data(trainer, inherited, dataset=None):
    assert type(trainer.train_dataset) is type(dataset) is Dataset
    sampler = inherited(dataset=dataset)
    assert sampler.mini_repeat_count == 4
    return sampler


def by_keyword(trainer, inherited, *args):
    return 2 * inherited(**dict(zip(("inputs", "prompts", "completions", "completion_ids_list"), args, strict=True)))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("_generate_and_score_completions", reversed_groups),
        ("_get_train_sampler", sampler_of_real_data),
        ("_calculate_rewards", by_keyword),
        ("_prepare_inputs", lambda trainer, inherited, rows: inherited(generation_batch=[*rows] + [])),  # noqa: RUF005
        ("_generate", lambda trainer, inherited, prompts: inherited(prompts=prompts)),
    ],
)
def test_lists_data_sets_and_keywords(error, name, method):
    assert error(overriding(name, method), scale_rewards="none") < 1e-4


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("name", [None, "_generate_and_score_completions", "_calculate_rewards", "save_model"])
def test_user_code_sees_the_real_trainer(tiny, tmp_path, name, dynamic):
    looks = []

    def look():
        shadows = [key for key in vars(trainer) if callable(getattr(type(trainer), key, None))]
        looks.append((shadows, trainer._metrics is metrics, trainer.reward_funcs, "generate" in vars(trainer.model)))

    def reward(**kwargs):
        look()
        return first_token(**kwargs)

    def rollout(prompts, trainer):
        look()
        return scripted()(prompts, trainer)

    def method(trainer, inherited, *args, **kwargs):
        return (look(), inherited(*args, **kwargs), look())[1]

    extras = {"reward_funcs": reward, "rollout_func": rollout, "eval_dataset": questions(2)}
    options = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 2, **OFF_POLICY}
    subclass = overriding(name, method)(VLNormGRPOTrainer) if name else VLNormGRPOTrainer
    trainer = make_trainer(tiny, tmp_path, None, subclass, extras=extras, dynamic_sampling=dynamic, **options)
    metrics = trainer._metrics
    trainer.train()
    assert len(looks) >= 6
    assert all(seen == ([], True, [reward], False) for seen in looks)


@pytest.mark.parametrize("rewritten", [False, True])
def test_dynamic_sampling_and_evaluation_go_through_an_override(tiny, tmp_path, rewritten):
    def method(trainer, inherited, inputs):
        shifted = [{**row, "prompt": str(int(row["prompt"]) + 1)} for row in inputs]
        return GRPOTrainer._generate_and_score_completions(trainer, shifted) if rewritten else inherited(shifted)

    subclass = overriding("_generate_and_score_completions", method)(VLNormGRPOTrainer)
    trainer = make_trainer(tiny, tmp_path, ONLY_SOME, subclass, prompts=12, dynamic_sampling=True, eval_loss=False)
    assert relative_error(update_of(trainer), formula.update(load(tiny), formula.batch_of(KEPT, **ONLY_SOME))) < 1e-4
    assert logged(trainer, "dynamic_sampling/data_epochs") == [6 / 12]
    assert trainer.evaluate(questions(1))["eval_avg@4"] == 1 / 4


@pytest.mark.parametrize("way", ["assigned", "replaced", "on the trainer"])
def test_loss_type_set_after_construction(tiny, tmp_path, way):
    args = make_trainer(tiny, tmp_path, **SIZES).args
    if way == "assigned":
        args.loss_type = "grpo"
    elif way == "replaced":
        args = dataclasses.replace(args, loss_type="grpo", steps_per_generation=None)
    trainer = VLNormGRPOTrainer(tiny, first_token, args, questions(3), rollout_func=scripted())
    if way == "on the trainer":
        trainer.loss_type = "grpo"
    stock = make_trainer(tiny, tmp_path, None, GRPOTrainer, loss_type="grpo", **SIZES)
    assert relative_error(update_of(trainer), update_of(stock)) < 1e-4


def test_a_named_aggregation_is_not_overruled():
    args = pickle.loads(pickle.dumps(VLNormGRPOConfig("unused", use_cpu=True, loss_type="dapo")))
    args.aggregation = "vl_norm"
    assert (args.aggregation, args.loss_type) == ("vl_norm", "clipped")
    with pytest.raises(ValueError, match="names an aggregation"):
        args.loss_type = "grpo"


def test_a_loss_that_starts_from_trls_runs_and_is_told_of_the_weights(tiny, tmp_path, caplog):
    pasted = type("Pasted", (VLNormGRPOTrainer,), {"_compute_loss": lambda *args: GRPOTrainer._compute_loss(*args)})
    stock = make_trainer(tiny, tmp_path, None, GRPOTrainer, loss_type="dapo", **SIZES)
    assert relative_error(update_of(make_trainer(tiny, tmp_path, None, pasted, **SIZES)), update_of(stock)) < 1e-4
    assert caplog.text.count("never reads `inputs['aggregation_weights']`") == 1


def test_a_loss_written_anew_gets_vl_norm_from_the_batch_key(tiny, tmp_path, caplog):
    class Mine(VLNormGRPOTrainer):
        def _compute_loss(self, model, inputs):
            sums = (log_probs(self, model, inputs) * inputs["completion_mask"]).sum(1)
            return -({**inputs}["aggregation_weights"] * inputs["advantages"] * sums).sum()

    update = update_of(make_trainer(tiny, tmp_path, None, Mine, **SIZES))
    assert relative_error(update, formula.update(load(tiny), formula.batch_of(range(3)))) < 1e-4
    assert "never reads" not in caplog.text


@pytest.mark.parametrize(
    "options", [{}, {"scale_rewards": "batch"}, {"multi_objective_aggregation": "normalize_then_sum"}], ids=str
)
@pytest.mark.parametrize("value", [0.1, 100.7])
def test_rewards_that_differ_only_by_rounding_give_no_advantage(tiny, tmp_path, value, options):
    sizes = {"num_generations": 12, "per_device_train_batch_size": 12}
    rounded_apart = [value, float(torch.tensor(value).nextafter(torch.tensor(0.0)))]
    constant = {"reward_funcs": lambda completions, **kwargs: rounded_apart * (len(completions) // 2)}
    assert update_of(make_trainer(tiny, tmp_path, None, GRPOTrainer, extras=constant, **sizes)).any()
    trainer = make_trainer(tiny, tmp_path, extras=constant, **sizes, **options)
    assert not update_of(trainer).any()
    assert logged(trainer, "update/trained_share") == [0]
    assert logged(trainer, "entropy") == []


def test_an_override_may_sample_for_itself(tiny, tmp_path):
    def method(trainer, inherited, inputs):
        assert [rollout.rewards for rollout in trainer.sample_and_score(inputs[:4])] == [[1], [0], [0], [1]]
        return inherited(inputs)

    trainer = make_trainer(
        tiny, tmp_path, None, overriding("_generate_and_score_completions", method)(VLNormGRPOTrainer)
    )
    assert relative_error(update_of(trainer), formula.update(load(tiny), formula.batch_of(range(3)))) < 1e-4


def test_a_copy_of_trls_prepare_inputs_keeps_dynamic_sampling_and_evaluation(tiny, tmp_path):
    pasted = type("Pasted", (VLNormGRPOTrainer,), {"_prepare_inputs": lambda *args: GRPOTrainer._prepare_inputs(*args)})
    trainer = make_trainer(tiny, tmp_path, ONLY_SOME, pasted, prompts=12, dynamic_sampling=True)
    assert relative_error(update_of(trainer), formula.update(load(tiny), formula.batch_of(KEPT, **ONLY_SOME))) < 1e-4
    assert trainer.evaluate(questions(2))["eval_avg@4"] == 1 / 8


def test_sampling_needs_none_of_the_updates_parts(tiny, tmp_path):
    """TRL's own tests call `_generate` on a trainer made without `__init__`."""
    stock = make_trainer(tiny, tmp_path, None, GRPOTrainer)
    bare = object.__new__(VLNormGRPOTrainer)
    vars(bare).update(vars(stock))
    assert bare._generate(["0", "1"])[1] == stock._generate(["0", "1"])[1]
