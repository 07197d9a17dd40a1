"""A user's own code in a recipe, and a stranger's recipe in a model's folder."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
import yaml
from projects import CHAT, log, project, seen

from vlnorm_trl.recipe import code
from vlnorm_trl.recipe.settings import load_recipe
from vlnorm_trl.shipped import model_path

TWO_TASKS = [{"path": "mine.of_task", "args": {"name": name}} for name in "ab"]


def test_factories_arguments_and_a_rollout_function(vlnorm):
    rewards = ["mine.alternate", {"path": "mine.scaled", "args": {"factor": 0.25}}, "get_soft_overlong_punishment"]
    rewards.append({"path": "get_soft_overlong_punishment", "args": {"max_completion_len": 3, "soft_punish_cache": 2}})
    recipe = project(reward_funcs=rewards, rollout_func={"path": "mine.rollout", "args": {"token": 7}})
    assert vlnorm("train", *recipe)[0] == 0
    assert seen()[0]["completion_ids"][0] == [7, 256]
    assert [value for key, value in log()[0].items() if re.fullmatch("rewards/.*/mean", key)] == [0.5, 0.25, 0, -0.5]


def test_tools_and_environments_are_made_with_their_arguments(vlnorm):
    Path("parts.py").write_text(
        "def add(a, b):\n    return a + b\ndef times(factor):\n    return lambda a: a * factor\n"
        "class Room:\n    def __init__(self, size=1):\n        self.size = size\n"
    )
    tools = ["parts.add", {"path": "parts.times", "args": {"factor": 3}}]
    rooms = {"small": "parts.Room", "large": {"path": "parts.Room", "args": {"size": 9}}}
    task = load_recipe(project(tools=tools, environment_factory=rooms)[1]).task
    code.search_in(task.code_folders)
    parts = code.trainer_and_parts(task)[1]
    assert (parts["tools"][0](1, 2), parts["tools"][1](2)) == (3, 6)
    assert {name: make().size for name, make in parts["environment_factory"].items()} == {"small": 1, "large": 9}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"reward_funcs": ["mine.of_task"]}, "missing 1 required positional argument: 'name'"),
        ({"trainer_class": "trl.GRPOTrainer"}, "subclass of VLNormGRPOTrainer"),
        ({"callbacks": ["collections.Counter"]}, "no TrainerCallback"),
        ({"rollout_func": {"path": "mine.rollout", "args": {"tokens": 1}}}, "does not take these `args`"),
        ({"tools": [{"name": "mine.scaled"}]}, "`tools` takes"),
    ],
)
def test_wrong_code_is_named_before_training(vlnorm, keys, cause):
    status, _, error = vlnorm("train", *project(**keys))
    assert (status, cause in error, Path("run").exists()) == (2, True, False)


def test_check_compares_with_a_subclasss_weights(vlnorm, monkeypatch):
    stopping = {"path": "transformers.EarlyStoppingCallback", "args": {"early_stopping_patience": 1}}
    recipe = project(trainer_class={"path": "mine.Roots", "args": {"power": 0.3}}, callbacks=[stopping])
    status, out, _ = vlnorm("check", *recipe)
    assert (status, bool(re.search("gradient +ok .* with your weights", out))) == (0, True)
    roots = sys.modules["mine"].Roots
    monkeypatch.setattr(roots, "_compute_loss", lambda self, *args: 2 * super(roots, self)._compute_loss(*args), False)
    assert "If Roots changes the loss on purpose" in vlnorm("check", *recipe)[2]


def test_a_run_that_a_callback_ends_is_finished(vlnorm):
    stopping = {"path": "transformers.EarlyStoppingCallback", "args": {"early_stopping_patience": 1}}
    options = {"eval_strategy": "steps", "eval_steps": 1, "save_steps": 1, "metric_for_best_model": "avg@4"}
    assert vlnorm("train", *project(callbacks=[stopping], max_steps=9, **options))[0] == 0
    assert json.loads(Path("run/trainer_state.json").read_text())["global_step"] < 9


def test_modules_beside_the_recipe_are_found_from_anywhere(vlnorm, monkeypatch):
    assert vlnorm("train", *project("project", reward_funcs=TWO_TASKS), "--save_steps", 1)[0] == 0
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    resuming = ("train", "--config", "../run/recipe.yaml", "--resume_from_checkpoint", "../run/checkpoint-1")
    for command in (("eval", "--model", "../run/checkpoint-1"), resuming):
        monkeypatch.setattr(sys, "path", [folder for folder in sys.path if not folder.endswith("project")])
        del sys.modules["mine"]
        assert vlnorm(*command)[0] == 0


RUNS_IT = "open('ran', 'w')\ndef reward(completions, **_):\n    return [1.0] * len(completions)\n"
TOUCH = {"path": "os.system", "args": {"command": "touch ran"}}


def strangers(**keys):
    shutil.copytree(model_path("starter"), "download")
    Path("download/theirs.py").write_text(RUNS_IT)
    values = {"task": "countdown", "eval_datasets": "generated:3", "max_eval_questions": 1, "max_completion_length": 4}
    Path("download/recipe.yaml").write_text(yaml.safe_dump(values | keys))
    for name in ("theirs", "download.theirs", "download"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "keys",
    [
        {"reward_funcs": ["theirs.reward"]},
        {"reward_funcs": ["download.theirs.reward"]},
        {"reward_funcs": ["theirs.reward"], "code_folders": ["download"], "trust_remote_code": True},
        {"reward_funcs": ["script.main"]},
        {"reward_funcs": [TOUCH]},
        {"reward_funcs": [TOUCH | {"path": "trl.rewards.accuracy_rewards.logging.os.system"}]},
        *({key: [TOUCH]} for key in ("callbacks", "tools")),
        *({key: TOUCH} for key in ("trainer_class", "environment_factory", "rollout_func")),
        {"trust_remote_code": True},
        {"model_init_kwargs": {"trust_remote_code": True}},
        {"attn_implementation": "someone/kernel"},
        {"vllm_engine_kwargs": {"worker_cls": "theirs.reward"}},
    ],
    ids=str,
)
def test_a_strangers_recipe_runs_nothing(vlnorm, keys):
    strangers(**keys)
    Path("script.py").write_text("open('ran', 'w')\ndef main():\n    pass\n")
    for command in (("eval", "--model", "download"), ("check", "--config", "download/recipe.yaml")):
        status, _, error = vlnorm(*command)
        assert (status, "`--trust_remote_code true`" in error, Path("ran").exists()) == (2, True, False)


def test_a_strangers_recipe_runs_when_trusted_or_overridden_and_sets_no_variable(vlnorm, monkeypatch):
    monkeypatch.setenv("PLANTED", "no")
    strangers(reward_funcs=["theirs.reward"], env={"PLANTED": "yes"})
    assert vlnorm("eval", "--model", "download", "--reward_funcs", "vlnorm_rewards.countdown_reward")[0] == 0
    assert (Path("ran").exists(), os.environ["PLANTED"]) == (False, "no")
    assert vlnorm("eval", "--model", "download", "--trust_remote_code", "true", "--output_dir", "trusted")[0] == 0
    assert Path("ran").exists()


def test_a_strangers_folder_never_comes_onto_the_path(vlnorm):
    assert (
        vlnorm(
            "train",
            *project(
                reward_funcs=["accuracy_reward"],
                rows=[{"prompt": [{"role": "user", "content": "q"}], "solution": "1"}] * 4,
                chat_template=CHAT,
                max_steps=1,
            ),
        )[0]
        == 0
    )
    strangers(reward_funcs=["accuracy_reward"])  # so its code is that of a run of the user's own
    assert vlnorm("eval", "--model", "download", "--reward_funcs", "mine.alternate")[0] == 0
    assert not [folder for folder in sys.path if folder.endswith("download")]


def test_a_run_without_a_record_still_finds_a_reward_in_the_current_folder(vlnorm):
    project()
    strangers(reward_funcs=["mine.alternate"])
    assert vlnorm("eval", "--model", "download")[0] == 0
    assert seen()
