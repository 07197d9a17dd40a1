"""What a run has recorded still holds after a rollback, a move, a failure, or a second start of the same job."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from harness import flat, load, make_trainer, questions
from projects import log, project

RESUME = ("--resume_from_checkpoint", "true")


def train_for_scores(tiny, run, solved_of_four, steps, resume=None):
    def reward(completions, trainer_state, **_):
        solved = 2 if trainer.model.training else solved_of_four[trainer_state.global_step]
        return [float(n % 4 < solved) for n in range(len(completions))]

    every_step = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}
    best = {"load_best_model_at_end": True, "metric_for_best_model": "avg@4", "save_total_limit": 3}
    extras = {"eval_dataset": questions(1), "reward_funcs": reward}
    trainer = make_trainer(
        tiny, run, max_steps=steps, lr_scheduler_type="constant", extras=extras, **every_step, **best
    )
    trainer.train(resume)
    return trainer


def steps_with_the_weights_of(trainer, run):
    weights = flat(trainer.model.parameters())
    return [path.name for path in run.glob("checkpoint-*") if torch.equal(flat(load(path).parameters()), weights)]


@pytest.mark.parametrize(("new_branch", "best"), [({4: 3, 5: 0}, 4), ({4: 1, 5: 0}, 2)])
def test_after_a_rollback_the_best_checkpoint_that_is_left_is_loaded(tiny, tmp_path, new_branch, best):
    train_for_scores(tiny, tmp_path, {1: 3, 2: 2, 3: 1, 4: 4}, steps=4)
    assert not (tmp_path / "checkpoint-1").exists()
    trainer = train_for_scores(tiny, tmp_path, new_branch, steps=5, resume=tmp_path / "checkpoint-3")
    assert (steps_with_the_weights_of(trainer, tmp_path), trainer.state.best_global_step) == (
        [f"checkpoint-{best}"],
        best,
    )


def test_a_copied_run_loads_its_own_best_checkpoint(tiny, tmp_path):
    train_for_scores(tiny, tmp_path / "first", {1: 3, 2: 1}, steps=2)
    copy = shutil.copytree(tmp_path / "first", tmp_path / "copy")
    trainer = train_for_scores(tiny, copy, {}, steps=2, resume=True)
    assert trainer.state.best_model_checkpoint == str(copy / "checkpoint-1")


def test_resuming_warns_only_of_weights_that_are_really_missing(vlnorm, caplog, monkeypatch):
    from safetensors.torch import load_file, save_file
    from transformers import trainer

    monkeypatch.setattr(trainer.logger, "handlers", [caplog.handler])
    recipe = project(max_steps=1)
    assert vlnorm("train", *recipe)[0] == 0
    weights = load_file("run/checkpoint-1/model.safetensors")
    assert "lm_head.weight" not in weights  # it is tied to the embedding
    del weights["model.norm.weight"]
    save_file(weights, "run/checkpoint-1/model.safetensors")
    assert vlnorm("train", *recipe, *RESUME, "--max_steps", 2)[0] == 0
    assert ("model.norm.weight" in caplog.text, "lm_head.weight" in caplog.text) == (True, False)


@pytest.mark.parametrize("fails_in", ["evaluation", "training"])
def test_a_run_that_failed_before_its_first_step_does_not_block_the_retry(vlnorm, fails_in):
    Path(f"{fails_in}.py").write_text(
        "CALLS = []\n"
        "def reward(completions, **_):\n"
        "    CALLS.append(1)\n"
        f"    return [1 / ({1 + (fails_in == 'training')} - len(CALLS))] * len(completions)\n"
    )
    recipe = project(eval_strategy="steps", max_steps=1)
    with pytest.raises(ZeroDivisionError):
        vlnorm("train", *recipe, "--reward_funcs", f"{fails_in}.reward")
    assert len(log()) == (fails_in == "training")
    assert vlnorm("train", *recipe)[0] == 0
    assert [entry["step"] for entry in log() if "eval_avg@4" in entry] == [0, 1]
    assert "holds another run" in vlnorm("train", *recipe)[2]


@pytest.mark.parametrize("stops_early", [False, True])
def test_a_finished_job_that_is_run_again_changes_nothing(vlnorm, stops_early):
    stopping = {"path": "transformers.EarlyStoppingCallback", "args": {"early_stopping_patience": 1}}
    early = {"callbacks": [stopping], "max_steps": 9, "eval_strategy": "steps", "eval_steps": 1, "save_steps": 1}
    job = ("train", *project(**early | {"metric_for_best_model": "avg@4"} if stops_early else {}), *RESUME)
    assert vlnorm(*job)[0] == 0
    files = {file: file.read_bytes() for file in Path("run").rglob("*") if file.is_file()}
    status, out, _ = vlnorm(*job)
    assert (status, "finished" in out) == (0, True)
    assert {file: file.read_bytes() for file in Path("run").rglob("*") if file.is_file()} == files


def test_a_resume_that_takes_no_step_draws_no_question(vlnorm):
    recipe = project()
    assert vlnorm("train", *recipe)[0] == 0
    record = json.loads(Path("run/vlnorm_questions.json").read_text())
    assert vlnorm("train", *recipe, *RESUME, "--logging_steps", 2)[0] == 0
    for folder in ("run", "run/checkpoint-2"):
        assert json.loads(Path(folder, "vlnorm_questions.json").read_text()) == record
    assert len(record["not_drawn"]) == 12
