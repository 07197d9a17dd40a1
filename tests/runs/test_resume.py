"""Nothing lost: kills, resumes, overwrites and non-finite gradients."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import formula
import pytest
import torch
from harness import TOLERANCE, first_token, flat, load, logged, make_trainer, relative_error, update_of
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.errors import InputError, RunError
from vlnorm_trl.runs import run_folder

SAVING = {"save_strategy": "steps", "save_steps": 1}


def history(run):
    entries = json.loads((run / "trainer_state.json").read_text())["log_history"]
    assert entries == [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    return [(e["step"], e.get("eval_avg@8"), e.get("reward"), e.get("dynamic_sampling/data_epochs")) for e in entries]


@pytest.mark.slow
@pytest.mark.parametrize(("moment", "dynamic"), [("before_optimizer", "false"), ("after_state", "true")])
def test_run_killed_while_saving_ends_as_if_it_never_was(vlnorm, small_run, tmp_path, moment, dynamic):
    arguments = ["train", *small_run, "--model_name_or_path", "starter", "--max_completion_length", "100"]
    arguments += ["--max_steps", "4", "--eval_steps", "2", "--save_total_limit", "1", "--dynamic_sampling", dynamic]
    worker = Path(__file__).parents[1] / "helpers/killed_worker.py"
    killed = subprocess.run([sys.executable, worker, moment, *arguments, "--output_dir", "killed"], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr.decode()
    assert [path.name for path in run_folder.checkpoints(tmp_path / "killed")] == ["checkpoint-2", "checkpoint-3"]

    assert "--resume_from_checkpoint true" in vlnorm(*arguments, "--output_dir", "killed")[2]
    assert "checkpoint-2" in vlnorm(*arguments, "--output_dir", "killed", "--resume_from_checkpoint", "true")[1]
    vlnorm(*arguments, "--output_dir", "whole")
    assert history(tmp_path / "killed") == history(tmp_path / "whole")
    assert torch.equal(flat(load("killed").parameters()), flat(load("whole").parameters()))


def prompts_used(model, folder, resume=None, trainer_class=VLNormGRPOTrainer, **options):
    used = []

    def note(completion_ids, number, **kwargs):
        used.append(number[::4])
        return first_token(completion_ids)

    options = {"prompts": 9, "shuffle_dataset": True, "max_steps": 8, "learning_rate": 0.01, **SAVING, **options}
    make_trainer(model, folder, None, trainer_class, extras={"reward_funcs": note}, **options).train(resume)
    return used


def test_prompt_order_is_trls_and_resumes_within_a_later_epoch(tiny, tmp_path):
    whole = prompts_used(tiny, tmp_path / "ours")
    assert whole == prompts_used(tiny, tmp_path / "stock", trainer_class=GRPOTrainer)
    for run in ("ours", "stock"):
        assert prompts_used(tiny, tmp_path / "again", tmp_path / run / "checkpoint-4") == whole[4:]
    assert prompts_used(tiny, tmp_path / "ours", resume=True) == []


@pytest.mark.parametrize("dynamic", [False, True])
def test_checkpoint_inside_a_generation_batch(tiny, tmp_path, dynamic):
    options = {"per_device_train_batch_size": 6, "steps_per_generation": 2, "max_steps": 4}
    options |= {"dynamic_sampling": dynamic, "dynamic_sampling_max_rounds": 1}
    first, second = prompts_used(tiny, tmp_path, **options)
    resumed = prompts_used(tiny, tmp_path, tmp_path / "checkpoint-1", **options)
    assert resumed[0] == (second if dynamic else first)
    assert not set(resumed[1]) & {*first, *resumed[0]}


@pytest.mark.on_the_gpu
def test_a_resumed_run_samples_and_steps_as_the_unbroken_one(tiny, tmp_path):
    def trained(folder, *checkpoint):
        extras = {"rollout_func": None, "reward_funcs": lambda completion_ids, **_: [i[0] % 2 for i in completion_ids]}
        options = {"max_steps": 2, "max_completion_length": 6, "mask_truncated_completions": False, **SAVING}
        trainer = make_trainer(tiny, tmp_path / folder, extras=extras, optim_args="momentum=0.9", **options)
        trainer.train(*checkpoint)
        return flat(load(tiny).parameters()) - flat(trainer.model.parameters())

    unbroken = trained("unbroken")
    assert relative_error(trained("resumed", tmp_path / "unbroken/checkpoint-1"), unbroken) < TOLERANCE


def test_format_version_1_opens_and_a_newer_one_is_refused(tmp_path):
    stored = {"prompts_drawn": 7, "skipped_steps": 1, "train_seconds": 2.5, "anything_solved": True}
    (tmp_path / "vlnorm_state.json").write_text(json.dumps({"format_version": 1, **stored}))
    assert vars(run_folder.Progress.load(tmp_path)) == stored
    (tmp_path / "vlnorm_state.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="newer"):
        run_folder.Progress.load(tmp_path)


def test_trainer_does_not_overwrite_checkpoints(tiny, tmp_path):
    make_trainer(tiny, tmp_path, **SAVING).train()
    with pytest.raises(InputError, match="would overwrite"):
        make_trainer(tiny, tmp_path, **SAVING).train()


def test_two_runs_cannot_share_a_folder(vlnorm, small_run, tmp_path):
    with run_folder.sole_writer(tmp_path / "run"):
        assert "Another process" in vlnorm("train", *small_run, "--output_dir", "run")[2]


def poisoned(model, folder, steps, **options):
    trainer = make_trainer(model, folder, **options)
    trainer.model.lm_head.weight.register_hook(lambda g: g * torch.nan if trainer.state.global_step in steps else g)
    return trainer


@pytest.mark.parametrize("max_grad_norm", [0.0, 1e6])
def test_nonfinite_step_is_skipped_and_counted(tiny, tmp_path, max_grad_norm):
    trainer = poisoned(tiny, tmp_path, {0, 2}, max_steps=3, max_nonfinite_steps=2, max_grad_norm=max_grad_norm)
    assert relative_error(update_of(trainer), formula.update(load(tiny), formula.batch_of(range(3)))) < 1e-4
    assert logged(trainer, "skipped_steps") == [1, 1, 2]


def test_a_run_of_nonfinite_steps_stops_training(tiny, tmp_path):
    trainer = poisoned(
        tiny, tmp_path, range(9), max_steps=9, max_nonfinite_steps=3, optim="adamw_torch", weight_decay=0.1
    )
    with pytest.raises(RunError, match="3 steps in a row"):
        trainer.train()
    assert torch.equal(flat(trainer.model.parameters()), flat(load(tiny).parameters()))


def test_lora_trains_saves_resumes_and_evaluates(vlnorm, small_run, tmp_path):
    from safetensors.torch import load_file

    arguments = ["train", *small_run, "--model_name_or_path", "starter", "--max_completion_length", 100]
    arguments += ["--use_peft", "--lora_target_modules", "all-linear", "--learning_rate", 0.05, "--dynamic_sampling"]
    assert vlnorm(*arguments, "--output_dir", "run")[0] == 0
    assert vlnorm(*arguments, "--output_dir", "again", "--resume_from_checkpoint", "run/checkpoint-1")[0] == 0
    whole, resumed = (load_file(f"{run}/adapter_model.safetensors") for run in ("run", "again"))
    assert all(tensor.any() for tensor in whole.values())
    torch.testing.assert_close(resumed, whole)

    def completions(model, *more):
        assert vlnorm("eval", "--model", model, *more, "--output_dir", f"eval-{model}")[0] == 0
        return (tmp_path / f"eval-{model}/completions.jsonl").read_text()

    assert completions("run") == completions("again") != completions("starter", "--config", "run/recipe.yaml")


@pytest.mark.on_the_gpu
@pytest.mark.parametrize(
    ("schedule", "rates"), [("constant", [1, 0.25, 0.25]), ("linear", [1, 0.25 * 2 / 3, 0.25 / 3])]
)
def test_a_new_learning_rate_takes_effect(tiny, tmp_path, schedule, rates):
    make_trainer(tiny, tmp_path, lr_scheduler_type=schedule, **SAVING).train()
    options = {"learning_rate": 0.25, "max_steps": 3, "lr_scheduler_type": schedule, **SAVING, "save_steps": 2}
    trainer = make_trainer(tiny, tmp_path, **options)
    trainer.train(resume_from_checkpoint=True)
    first, second = (load(tmp_path / f"checkpoint-{step}") for step in (1, 2))
    expected = rates[1] * formula.gradient(first, formula.batch_of(range(3)))
    assert relative_error(flat(first.parameters()) - flat(second.parameters()), expected) < TOLERANCE
    assert logged(trainer, "learning_rate") == pytest.approx(rates)
    assert trainer.state.save_steps == 2


def test_changes_on_resuming_are_printed_recorded_or_refused(vlnorm, small_run, tmp_path):
    arguments = [
        "train",
        *small_run,
        "--output_dir",
        "run",
        "--resume_from_checkpoint",
        "true",
        "--save_total_limit",
        9,
    ]
    vlnorm(*arguments)
    recipe = (tmp_path / "run/recipe.yaml").read_text()
    for key, value in (("seed", 1), ("optim", "sgd"), ("use_peft", "true"), ("model_name_or_path", "starter")):
        code, _, error = vlnorm(*arguments, f"--{key}", value)
        assert (code, f"`{key}` was" in error, (tmp_path / "run/recipe.yaml").read_text()) == (2, True, recipe)

    change = "after step 2, learning_rate from 0.0003 to 1e-06, max_steps from 2 to 3"
    changed = [*arguments, "--learning_rate", "1e-6", "--max_steps", 3]
    assert f"Changed {change}." in vlnorm(*changed)[1]
    assert "Changed" not in vlnorm(*changed)[1]
    assert all(change in (tmp_path / "run" / name).read_text() for name in ("README.md", "recipe.yaml"))
    assert f"run was resumed with other settings: {change}" in vlnorm("report", "run")[1]
    # Taken again from before the change, the run has none.
    assert "Changed" not in vlnorm(*arguments, "--resume_from_checkpoint", "run/checkpoint-1")[1]
    assert run_folder.read_changes(tmp_path / "run") == []
