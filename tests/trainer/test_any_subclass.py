"""The promise of docs/subclassing.md as a whole: a subclass that works on GRPOTrainer works here."""

import inspect
import pickle

import pytest
import torch
from harness import flat, load, logged, make_trainer, questions, relative_error
from transformers import TrainerCallback
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOTrainer

OUR_CLASSES = VLNormGRPOTrainer.__mro__[: VLNormGRPOTrainer.__mro__.index(GRPOTrainer)]
OVERRIDDEN = sorted(
    name
    for cls in OUR_CLASSES
    for name, value in vars(cls).items()
    if inspect.isfunction(value) and hasattr(GRPOTrainer, name) and name != "__annotate_func__"
)
NEED_THE_HUB = {"init_hf_repo", "push_to_hub", "_push_from_checkpoint", "_finish_current_push"}
DOCUMENTED = {
    *(
        "response_advantages",
        "response_weights",
        "sample_and_score",
        "response_log_prob",
        "task_scores",
        "total_rewards",
    ),
    *("stopped", "eval_samples"),
}


def alternate(completions, **kwargs):
    return [float(row % 2) for row in range(len(completions))]


def sampling_trainer(model, folder, trainer_class=VLNormGRPOTrainer, reward=alternate, **options):
    """It samples for itself, and saves and evaluates at every step."""
    settings = {
        "per_device_train_batch_size": 4,
        "gradient_accumulation_steps": 2,
        "max_completion_length": 4,
        "mask_truncated_completions": False,
        "save_strategy": "steps",
        "save_steps": 1,
        "eval_strategy": "steps",
        "eval_steps": 1,
    }
    extras = {"rollout_func": None, "reward_funcs": reward, "eval_dataset": questions(1)}
    return make_trainer(model, folder, None, trainer_class, 4, extras, **settings | options)


# Overrides that only pass the call on


@pytest.fixture(scope="module")
def checkpoint(models, tmp_path_factory):
    folder = tmp_path_factory.mktemp("first_step")
    sampling_trainer(models["qwen2"], folder).train()
    return folder / "checkpoint-1"


def resumed_update(model, folder, checkpoint, trainer_class=VLNormGRPOTrainer, **options):
    """The second step of a run. With its resume, evaluation and checkpoint, it reaches all hooks but the Hub's."""
    trainer = sampling_trainer(model, folder, trainer_class, max_steps=2, **options)
    trainer.train(resume_from_checkpoint=checkpoint)
    assert logged(trainer, "eval_avg@4") == [0.5, 0.5]
    if trainer.args.push_to_hub:
        trainer.push_to_hub()
    trainer.end()
    return flat(load(checkpoint).parameters()) - flat(trainer.model.parameters())


@pytest.fixture(scope="module")
def plain_update(models, tmp_path_factory, checkpoint):
    return resumed_update(models["qwen2"], tmp_path_factory.mktemp("plain"), checkpoint)


def as_given(signature, args, kwargs):
    return args, kwargs


def by_position(signature, args, kwargs):
    bound = signature.bind(None, *args, **kwargs)
    bound.apply_defaults()
    return bound.args[1:], bound.kwargs


def by_keyword(signature, args, kwargs):
    return (), dict(zip(list(signature.parameters)[1:], args, strict=False)) | kwargs


def passing_on(names, base, style, calls):
    def override(name):
        signature = inspect.signature(getattr(GRPOTrainer, name))

        def method(self, *args, **kwargs):
            calls.add(name)
            args, kwargs = style(signature, args, kwargs)
            return getattr(super(cls, self), name)(*args, **kwargs)

        return method

    return (cls := type("PassesOn", (base,), {name: override(name) for name in names}))


def listed_after_ours(other):
    return type("Both", (VLNormGRPOTrainer, other), {})


@pytest.mark.slow
@pytest.mark.parametrize("place", ["subclass", "listed after ours"])
@pytest.mark.parametrize("name", OVERRIDDEN)
def test_an_override_that_passes_the_call_on_changes_nothing(
    tiny, tmp_path, checkpoint, plain_update, hub, name, place
):
    calls = set()
    if place == "subclass":
        trainer_class = passing_on([name], VLNormGRPOTrainer, by_keyword, calls)
    else:
        trainer_class = listed_after_ours(passing_on([name], GRPOTrainer, as_given, calls))
    options = {"push_to_hub": True, "hub_model_id": "me/model", "hub_token": "hf_test"} if name in NEED_THE_HUB else {}
    assert relative_error(resumed_update(tiny, tmp_path, checkpoint, trainer_class, **options), plain_update) < 1e-4
    is_skipped = (name, place) == ("_load_scaler", "listed after ours")  # this run has no scaler to load
    assert calls == (set() if is_skipped else {name})


@pytest.mark.parametrize("style", [as_given, by_position])
def test_all_overrides_at_once_change_nothing(tiny, tmp_path, checkpoint, plain_update, style):
    both = listed_after_ours(passing_on(OVERRIDDEN, GRPOTrainer, style, set()))
    trainer_class = passing_on(OVERRIDDEN, both, style, set())
    assert relative_error(resumed_update(tiny, tmp_path, checkpoint, trainer_class), plain_update) < 1e-4


def test_a_later_base_class_may_take_fewer_arguments(tiny, tmp_path, checkpoint, plain_update):
    class Other(GRPOTrainer):
        def __init__(self, **kwargs):
            super().__init__(**kwargs)
            self.batches_in_an_epoch = len(self.get_train_dataloader())

        def train(self, resume_from_checkpoint=None, **kwargs):
            return super().train(resume_from_checkpoint, **kwargs)

        def create_scheduler(self, num_training_steps):
            return super().create_scheduler(num_training_steps)

        def prediction_step(self, model, inputs, prediction_loss_only, **kwargs):
            return super().prediction_step(model, inputs, prediction_loss_only, **kwargs)

    assert relative_error(resumed_update(tiny, tmp_path, checkpoint, listed_after_ours(Other)), plain_update) < 1e-4


def test_a_later_base_class_may_change_an_evaluation(tiny, tmp_path):
    class Other(GRPOTrainer):
        def evaluate(self, eval_dataset=None, **kwargs):
            return super().evaluate(questions(3), **kwargs) | {"mine": 1}

    metrics = sampling_trainer(tiny, tmp_path, listed_after_ours(Other)).evaluate()
    assert (metrics["mine"], metrics["eval_questions"], metrics["eval_avg@4"]) == (1, 3, 0.5)


# Names


def test_we_add_no_name_that_a_user_could_pick(tiny, tmp_path):
    def names(trainer_class, **options):
        trainer = sampling_trainer(tiny, tmp_path / trainer_class.__name__, trainer_class, **options)
        trainer.train()
        return set(dir(trainer))

    added = names(VLNormGRPOTrainer, dynamic_sampling=True) - names(GRPOTrainer)
    mangled = tuple(f"_{cls.__name__}__" for cls in OUR_CLASSES)
    assert {name for name in added if not name.startswith(mangled)} == {*DOCUMENTED, "_vlnorm"}
    assert len(OUR_CLASSES) == 2


def test_a_subclass_keeps_its_own_attributes_and_log_columns(tiny, tmp_path):
    mine = {name: object() for name in ("pool", "progress", "sampler", "_mode", "_engine", "_weigh")}

    class Mine(VLNormGRPOTrainer):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            vars(self).update(mine)
            self._logs["modes"] = []

        def _calculate_rewards(self, *args):
            self._logs["modes"].append(self.model.training)
            return super()._calculate_rewards(*args)

    trainer = sampling_trainer(tiny, tmp_path, Mine, dynamic_sampling=True, log_completions=True)
    trainer.train()
    assert {name: getattr(trainer, name) for name in mine} == mine
    trainer.model.train()
    assert trainer._logs["modes"] == [True]


# Evaluation, and what a user's code gets


def copy_of_trls_step(self, model, inputs, prediction_loss_only, ignore_keys=None):
    inputs = self._prepare_inputs(inputs)
    with torch.no_grad(), self.compute_loss_context_manager():
        return self.compute_loss(model, inputs).mean().detach(), None, None


def step_that_never_samples(self, model, inputs, prediction_loss_only, ignore_keys=None):
    return None, None, None


def step_in_two_halves(self, model, inputs, *args, **kwargs):
    VLNormGRPOTrainer.prediction_step(self, model, inputs[:4], *args, **kwargs)
    return VLNormGRPOTrainer.prediction_step(self, model, inputs[4:], *args, **kwargs)


def step_that_looks_at_another_question(self, *args, **kwargs):
    self.sample_and_score([questions(3)[2]] * 4)
    return copy_of_trls_step(self, *args, **kwargs)


@pytest.mark.parametrize("eval_loss", [True, False])
@pytest.mark.parametrize(
    "step", [copy_of_trls_step, step_that_never_samples, step_in_two_halves, step_that_looks_at_another_question]
)
def test_a_prediction_step_of_ones_own_is_evaluated(tiny, tmp_path, step, eval_loss):
    trainer_class = type("Mine", (VLNormGRPOTrainer,), {"prediction_step": step})
    trainer = make_trainer(tiny, tmp_path, None, trainer_class, per_device_eval_batch_size=8, eval_loss=eval_loss)
    metrics = trainer.evaluate(questions(2))
    assert (metrics["eval_avg@4"], metrics["eval_rewards/first_token/mean"]) == (3 / 8, 3 / 8)


def test_a_reward_gets_plain_lists_of_ids(tiny, tmp_path):
    pickles = []

    def reward(completion_ids, **kwargs):
        pickles.append(pickle.dumps(completion_ids))
        return alternate(completion_ids)

    sampling_trainer(tiny, tmp_path, reward=reward).train()
    assert [b"vlnorm_trl" in pickled for pickled in pickles] == [False, False]


def test_an_override_that_passes_samples_on_leaves_the_sampler_checked(tiny, tmp_path):
    trainer_class = passing_on(["_generate"], VLNormGRPOTrainer, as_given, set())
    trainer = sampling_trainer(tiny, tmp_path, trainer_class)
    trainer.train()
    assert len(logged(trainer, "sampling/surprise_gap")) == 1


@pytest.mark.parametrize("event", ["on_evaluate", "on_step_end"])
def test_sample_and_score_leaves_the_logs_alone(tiny, tmp_path, event):
    def reward(number, **kwargs):
        return [float(one >= 0) for one in number]

    def show_a_sample(*args, **kwargs):
        trainer.sample_and_score([{"prompt": "mine", "number": -1}] * 4)
        assert "mine" not in trainer._logs["prompt"]

    trainer = sampling_trainer(tiny, tmp_path, reward=reward, max_steps=2, save_strategy="no")
    trainer.add_callback(type("ShowASample", (TrainerCallback,), {event: show_a_sample}))
    trainer.train()
    assert logged(trainer, "eval_rewards/reward/mean") == logged(trainer, "rewards/reward/mean") == [1, 1]
