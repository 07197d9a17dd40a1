"""`report_to: trackio`, with the real package and its local store."""

import pytest
from projects import log, project

from vlnorm_trl.recipe.settings import load_recipe

pytest.importorskip("trackio")
from trackio.sqlite_storage import SQLiteStorage


def stored(project_name):
    """The entries of the project's only run."""
    (run,) = SQLiteStorage.get_runs(project_name)
    return [entry for entry in SQLiteStorage.get_logs(project_name, run) if "train/global_step" in entry]


def test_every_metric_arrives_in_one_run(vlnorm, small_run, hub):
    # The last step is no multiple of `eval_steps`, so its evaluation is an extra one.
    tracking = ("--report_to", "trackio", "--project", "every-metric", "--max_steps", 3, "--eval_steps", 2)
    assert vlnorm("train", *small_run, *tracking, "--output_dir", "run")[0] == 0

    entries = stored("every-metric")
    assert [entry["train/global_step"] for entry in entries if "eval/avg@8" in entry] == [0, 2, 3]
    logged = [entry for entry in log() if "train_runtime" not in entry]
    for ours, theirs in zip(logged, entries, strict=False):
        renamed = {f"eval/{key[5:]}" if key.startswith("eval_") else f"train/{key}": ours[key] for key in ours}
        renamed["train/global_step"] = renamed.pop("train/step")
        assert {key: theirs.get(key) for key in renamed} == renamed
    assert (len(entries) >= len(logged), hub.repos) == (True, {})


def test_a_resumed_run_continues_under_its_name(vlnorm):
    recipe = project(report_to="trackio", project="resumed", run_name="mine", save_steps=1)
    assert vlnorm("train", *recipe, "--max_steps", 1)[0] == 0
    assert vlnorm("train", *recipe, "--resume_from_checkpoint", "true")[0] == 0
    assert [entry["train/global_step"] for entry in stored("resumed") if "train/reward" in entry] == [1, 2]


def test_an_upload_can_keep_the_metrics_local(vlnorm, small_run, hub):
    options = ("--report_to", "trackio", "--project", "local", "--trackio_static_space_id", "false")
    assert load_recipe("quickstart", options).training.trackio_static_space_id is False
    pushing = ("--push_to_hub", "--hub_model_id", "user/model", "--hub_token", "hf_not_a_real_token")
    assert vlnorm("train", *small_run, *options, *pushing)[0] == 0
    assert list(hub.repos) == ["user/model"]


def test_a_missing_trackio_is_reported_before_the_model_loads(vlnorm, small_run, monkeypatch):
    monkeypatch.setattr("vlnorm_trl.recipe.launch._is_installed", lambda package: False)
    code, out, error = vlnorm("train", *small_run, "--report_to", "trackio")
    assert (code, "pip install trackio" in error, out) == (2, True, "")
