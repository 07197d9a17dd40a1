"""A resume goes on with the run that the user means, and with all of its state."""

import json
import os
import signal
from pathlib import Path

import pandas
import pytest
import torch
from harness import first_token, flat, logged, make_trainer, questions
from projects import log, project
from transformers import EarlyStoppingCallback, TrainerCallback

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.errors import RunError
from vlnorm_trl.runs import run_folder

SAVING = {"save_strategy": "steps", "save_steps": 1}
MOVING_REFERENCE = {"beta": 0.5, "sync_ref_model": True, "ref_model_sync_steps": 1, "ref_model_mixup_alpha": 0.5}


def names(folder):
    return [path.name for path in run_folder.checkpoints(Path(folder))]


def test_a_rollback_sets_later_checkpoints_aside(vlnorm, tiny):
    recipe = project(model_name_or_path=tiny, max_steps=4, save_steps=1)
    assert vlnorm("train", *recipe)[0] == 0
    back = ("--resume_from_checkpoint", "run/checkpoint-1", "--learning_rate", 0.001, "--save_total_limit", 2)
    assert "moved to run/_abandoned/1" in vlnorm("train", *recipe, *back, "--max_steps", 2)[1]
    assert "from run/checkpoint-2" in vlnorm("train", *recipe, *back, "--resume_from_checkpoint", "true")[1]
    assert names("run/_abandoned/1") == ["checkpoint-2", "checkpoint-3", "checkpoint-4"]
    assert run_folder.read_recipe(Path("run/_abandoned/1"))["learning_rate"] == 0.01
    assert log("run/_abandoned/1")[-1]["step"] == 4


def test_rollbacks_in_python_keep_each_abandoned_branch(tiny, tmp_path):
    make_trainer(tiny, tmp_path, max_steps=3, **SAVING).train()
    for _ in range(2):
        make_trainer(tiny, tmp_path, max_steps=2, **SAVING).train(tmp_path / "checkpoint-1")
    assert names(tmp_path) == ["checkpoint-1", "checkpoint-2"]
    assert [names(tmp_path / "_abandoned" / n) for n in "12"] == [["checkpoint-2", "checkpoint-3"], ["checkpoint-2"]]


class StopInStep3(TrainerCallback):
    def on_step_begin(self, args, state, control, **kwargs):
        if state.global_step == 2:
            os.kill(os.getpid(), signal.SIGTERM)


@pytest.mark.parametrize("options", [{}, {"save_only_model": True}], ids=str)
def test_a_stop_on_a_save_step_always_leaves_a_complete_checkpoint(tiny, tmp_path, options):
    complete = []

    class Watched(VLNormGRPOTrainer):
        def save_model(self, *args, **kwargs):
            complete.append(bool(run_folder.last_complete_checkpoint(tmp_path / "run")))
            super().save_model(*args, **kwargs)

    options = {"max_steps": 4, "per_device_train_batch_size": 6, "steps_per_generation": 2, **SAVING, **options}
    options |= {"save_total_limit": 1, "enable_jit_checkpoint": True, "optim": "adamw_torch", "learning_rate": 0.01}
    make_trainer(tiny, tmp_path / "run", None, Watched, extras={"callbacks": [StopInStep3]}, **options).train()
    assert complete == [False, True, True, True]
    assert [path.name for path in (tmp_path / "run").iterdir() if path.is_dir()] == ["checkpoint-3"]

    resumed = make_trainer(tiny, tmp_path / "run", **options)
    resumed.train(True)
    unbroken = make_trainer(tiny, tmp_path / "unbroken", **options)
    unbroken.train()
    assert torch.equal(flat(resumed.model.parameters()), flat(unbroken.model.parameters()))


def test_the_best_checkpoint_keeps_its_place_when_it_is_saved_twice(tiny, tmp_path):
    def rising(completions, trainer_state, **kwargs):
        return [trainer_state.global_step == 3] * len(completions)

    extras = {"callbacks": [StopInStep3], "eval_dataset": questions(1), "reward_funcs": rising}
    options = {"eval_strategy": "steps", "eval_steps": 1, "metric_for_best_model": "avg@4", "save_only_model": True}
    make_trainer(tiny, tmp_path, extras=extras, max_steps=4, enable_jit_checkpoint=True, **options, **SAVING).train()
    state = json.loads((tmp_path / "checkpoint-3/trainer_state.json").read_text())
    assert state["best_model_checkpoint"] == str(tmp_path / "checkpoint-3")


@pytest.mark.parametrize(
    "options",
    [MOVING_REFERENCE, {"use_adaptive_entropy": True, "entropy_target": 100.0, "entropy_coef_delta": 0.1}],
    ids=["reference model", "entropy coefficient"],
)
def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(tiny, tmp_path, options):
    unbroken = make_trainer(tiny, tmp_path / "a", max_steps=3, **SAVING, **options)
    unbroken.train()
    resumed = make_trainer(tiny, tmp_path / "b", max_steps=3, **SAVING, **options)
    resumed.train(tmp_path / "a/checkpoint-2")
    assert torch.equal(flat(resumed.model.parameters()), flat(unbroken.model.parameters()))


def test_a_moved_reference_stays_once_syncing_is_off_and_a_missing_one_is_named(tiny, tmp_path, caplog):
    first = make_trainer(tiny, tmp_path, **SAVING, **MOVING_REFERENCE)
    first.train()
    for steps in (2, 3):
        later = make_trainer(tiny, tmp_path, max_steps=steps, beta=0.5, **SAVING)
        later.train(True)
    assert torch.equal(flat(later.ref_model.parameters()), flat(first.ref_model.parameters()))
    (tmp_path / "checkpoint-3/reference_model/weights.safetensors").unlink()
    make_trainer(tiny, tmp_path, max_steps=4, **MOVING_REFERENCE).train(True)
    assert "holds no reference model" in caplog.text


def test_a_format_reward_is_still_no_task_reward_after_a_resume(tiny, tmp_path):
    def task(completion_ids, trainer_state, **kwargs):
        return first_token(completion_ids) if trainer_state.global_step == 0 else [None] * len(completion_ids)

    def tidy(completions, **kwargs):
        return [1.0] * len(completions)

    make_trainer(tiny, tmp_path, extras={"reward_funcs": [task, tidy]}, **SAVING).train()
    resumed = make_trainer(tiny, tmp_path, extras={"reward_funcs": [task, tidy]}, max_steps=2)
    resumed.train(True)
    assert resumed.task_scores(torch.tensor([[torch.nan, 1.0]])).isnan().all()


def test_nonfinite_steps_are_counted_across_a_resume(tiny, tmp_path):
    def poisoned(max_steps):
        trainer = make_trainer(tiny, tmp_path, max_steps=max_steps, max_nonfinite_steps=3, **SAVING)
        trainer.model.lm_head.weight.register_hook(lambda gradient: gradient * torch.nan)
        return trainer

    poisoned(2).train()
    with pytest.raises(RunError, match="3 steps in a row, up to step 3"):
        poisoned(9).train(True)


def test_early_stopping_keeps_its_count_and_can_be_added_on_resuming(tiny, tmp_path):
    def run(max_steps, callbacks, resume):
        extras = {"callbacks": callbacks, "eval_dataset": questions(1)}
        options = {"eval_strategy": "steps", "eval_steps": 1, "metric_for_best_model": "avg@4", **SAVING}
        return make_trainer(tiny, tmp_path, extras=extras, max_steps=max_steps, **options).train(resume).global_step

    run(1, [], None)
    assert run(3, [EarlyStoppingCallback(9)], True) == 3
    assert run(9, [EarlyStoppingCallback(3)], True) == 4


def test_an_evaluation_leaves_the_steps_logged_completions_alone(tiny, tmp_path):
    evaluation = {"eval_strategy": "steps", "eval_steps": 1, "extras": {"eval_dataset": questions(9).select([7, 8])}}
    batches = {"max_steps": 2, "per_device_train_batch_size": 6, "steps_per_generation": 2}
    trainer = make_trainer(tiny, tmp_path, log_completions=True, num_completions_to_print=1, **evaluation, **batches)
    trainer.train()
    prompts = {file.stem: "".join(pandas.read_parquet(file)["prompt"]) for file in tmp_path.glob("completions/*")}
    assert len(logged(trainer, "eval_avg@4")) == 2
    assert prompts == {
        **dict.fromkeys(["completions_00001", "completions_00002"], "000011112222"),
        **dict.fromkeys(["eval_completions_00001", "eval_completions_00002"], "77778888"),
    }
