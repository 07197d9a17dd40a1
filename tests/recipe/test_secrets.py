"""Secrets reach the code that needs them, and no file."""

import copy
import json
import os
import pickle
import shutil
from pathlib import Path

import pytest
import trl
import yaml
from projects import project, seen

from vlnorm_trl import VLNormGRPOConfig, shipped
from vlnorm_trl.commands import compare
from vlnorm_trl.credentials import WITHHELD, redacted, without_private_values
from vlnorm_trl.errors import RunError
from vlnorm_trl.recipe.settings import load_recipe, recipe_values
from vlnorm_trl.runs import run_folder

KEY, OTHER_KEY = "made-up-0123456789", "made-up-9876543210"
RESUME = ("--resume_from_checkpoint", "true")


def judged(**args):
    return [{"path": "mine.alternate", "args": args}]


def files_that_hold(secret, *folders):
    files = [file for folder in folders for file in Path(folder).rglob("*") if file.is_file()]
    assert files
    return [str(file) for file in files if secret.encode() in file.read_bytes()]


@pytest.mark.parametrize(
    "args",
    [
        *({name: KEY} for name in ("api_key", "apiKey", "OPENAI_API_KEY", "access_token", "hf_token", "passwd")),
        *({name: KEY} for name in ("client_secret", "auth", "api_key_2", "aws_secret_access_key")),
        {"api_keys": ["other", KEY]},
        {"judges": [{"name": "a", "settings": {"password": KEY}}]},
        {"credentials": {"pin": KEY}},
        {"headers": {"X-Judge": KEY}},
        {"headers": [["X-Api-Key", KEY]]},
        {"headers": [["X-Judge", KEY]]},
        {"headers": [f"X-Api-Key: {KEY}"]},
        {"variables": [{"name": "API_KEY", "value": KEY}]},
        {"header": f"Bearer {KEY}"},
        {"url": f"https://me:{KEY}@judge.invalid/v1"},
        {"url": f"postgres://me:p@ss{KEY}@judge.invalid"},
        {"url": f"https://{KEY}@judge.invalid"},
        *({"url": f"https://judge.invalid/v1?a=1&{name}={KEY}"} for name in ("key", "access_token", "X-Amz-Signature")),
        {"command": ["judge", "--api-key", KEY]},
        {"command": f"judge --api-key {KEY}"},
        {"options": json.dumps({"api_key": KEY})},
        {"anything": f"sk-{KEY}"},
        {"api_key": KEY, "note": f"the same {KEY} again"},
    ],
    ids=str,
)
def test_a_secret_is_withheld_wherever_it_stands(args):
    stored = redacted({"reward_funcs": judged(**args)})
    assert (KEY in str(stored), WITHHELD in str(stored)) == (False, True)
    assert redacted(stored) == stored


@pytest.mark.parametrize(
    "args",
    [
        {"eos_token": "<|im_end|>", "pad_token": "[PAD]", "stop_token": "END_OF_TURN", "stop_tokens": ["</s>", "END"]},
        {"token": 7, "max_tokens": 1000000, "segment_tokens": 256, "yes_token": "Yes", "answer_token": "####"},
        {"key": "answer", "answer_key": "reward_model.ground_truth", "gold_key": "finalAnswer", "keys": ["a", "b_2"]},
        {"api_key_file": "keys/judge.txt", "api_key_env": "JUDGE_KEY", "use_auth": True, "secret_word": "apple"},
        {"api_key": None, "author": "someone", "tokenizer": "Qwen/Qwen2.5-3B", "monkey": "x-1234567890"},
        {"url": "hf://datasets/owner/name@main/train.jsonl", "other": "https://judge.invalid/v1?max_tokens=5&key=id"},
        {"headers": {"Content-Type": "application/json", "Authorization": "Bearer ${env:KEY}"}},
        {"api_key": "${env:KEY}", "url": "https://me:${env:KEY}@judge.invalid/?key=${env:KEY}"},
        {"answer_key": "gsm8k_answer", "metric_key": "rougeL", "dataset_key": "math500", "answer_token": "Answer:"},
        {"signature_key": "entry_point", "reflection_tokens": ["wait", "alternatively"], "key": "GSM8K-v1.2"},
        {"signature": "def solve(n):", "session_key": "chat_id", "secret_number": 1234567, "token": "FINAL_ANSWER"},
        {"headers": ["Password", "Answer"], "section_headers": {"plan": "## Plan"}, "password_length": "at least 8"},
        {"prompt": 'The secret: think. Reply as {"key": "value"}, and end with the token END.'},
    ],
    ids=str,
)
def test_what_is_no_secret_is_kept(args):
    values = {"reward_funcs": judged(**args), "eval_datasets": {"secret": "a.jsonl", "answer_key": "b-1.jsonl"}}
    assert redacted(values) == values


def test_nothing_of_env_or_of_a_users_arguments_is_public():
    own = {"path": "mine.thing", "args": {"a": 3, "b": {KEY: [True]}, "c": "${env:C}", "d": "to/${env:D}"}}
    public = {"path": "mine.thing", "args": {"a": WITHHELD, "b": WITHHELD, "c": "${env:C}", "d": WITHHELD}}
    of_libraries = [{"path": name, "args": {"n": 3}} for name in ("get_cosine_scaled_reward", "trl.rewards.any")]

    def recipe(code, variable):
        parts = {"trainer_class": code, "rollout_func": code, "environment_factory": {"room": code}, "tools": [code]}
        return parts | {"reward_funcs": [code, *of_libraries], "callbacks": [code], "env": {"ANY": variable}}

    private = recipe(own, "1")
    assert without_private_values(private) == recipe(public, WITHHELD)
    assert (private["env"], own["args"]["a"]) == ({"ANY": "1"}, 3)


def test_ordinary_arguments_are_stored_but_not_on_the_card(vlnorm):
    args = {"answer_key": "gsm8k_answer", "address": f"https://chat.invalid/services/{KEY}"}
    recipe = project(reward_funcs=judged(**args), env={"JUDGES": OTHER_KEY}, eval_strategy="steps", max_steps=1)
    assert vlnorm("train", *recipe)[0] == vlnorm("eval", "--model", "run")[0] == 0
    assert {name: seen_last for name, seen_last in seen()[-1].items() if name in args} == args
    assert files_that_hold("made-up", "run") == ["run/recipe.yaml"]

    # An earlier release withheld such an argument. Giving it again is no change of the run.
    Path("run/recipe.yaml").write_text(Path("run/recipe.yaml").read_text().replace("gsm8k_answer", WITHHELD))
    assert "Changed after step 1, max_steps from 1 to 2." in vlnorm("train", *recipe, *RESUME, "--max_steps", 2)[1]


def test_real_recipes_and_chat_templates_hold_no_secret():
    templates = [file.read_text("utf-8") for file in Path(trl.__file__).parent.glob("chat_templates/*.jinja")]
    recipes = [recipe_values(name) for name in shipped.files(shipped.RECIPES)]
    assert templates and recipes
    for values in [*recipes, *({"chat_template": template} for template in templates)]:
        assert redacted(values) == values


def test_no_file_of_any_command_holds_a_secret(vlnorm):
    def recipe(key):
        others = {"vllm_server_base_url": f"http://me:{key}@localhost", "chat_template_kwargs": {"api_key": key}}
        return project(reward_funcs=judged(api_key=key), use_peft=True, eval_strategy="steps", save_steps=1, **others)

    assert vlnorm("train", *recipe(KEY))[0] == 0
    assert seen()[0]["api_key"] == KEY
    status, out, _ = vlnorm("train", *recipe(OTHER_KEY), *RESUME, "--max_steps", 3)
    assert (status, "Changed after step 2, max_steps from 2 to 3." in out) == (0, True)
    assert vlnorm("eval", "--model", "run", *recipe(KEY), "--output_dir", "scores")[0] == vlnorm("merge", "run")[0] == 0
    assert files_that_hold("made-up", "run", "run-merged", "scores") == []

    status, _, error = vlnorm("eval", "--model", "run")
    assert (status, "`reward_funcs[0].args.api_key`" in error, "vllm_server" in error) == (2, True, False)


def test_the_secrets_in_an_older_run_are_not_copied(vlnorm):
    recipe = project(reward_funcs=judged(api_key=KEY), use_peft=True, eval_strategy="steps", save_steps=1)
    assert vlnorm("train", *recipe)[0] == 0
    Path("run/recipe.yaml").write_text(Path("run/recipe.yaml").read_text().replace(WITHHELD, KEY))
    change = {"step": 1, "changed": {"reward_funcs": [judged(api_key=OTHER_KEY, a=1), judged(api_key=KEY)]}}
    Path("run/changes.json").write_text(json.dumps([change]))
    assert vlnorm("merge", "run")[0] == vlnorm("report", "run")[0] == 0
    assert vlnorm("train", *recipe, *RESUME, "--max_steps", 3)[0] == 0
    assert files_that_hold("made-up", "run", "run-merged", "report") == []
    assert list(run_folder.read_changes(Path("run"))[-1]["changed"]) == ["max_steps"]


def test_a_value_from_the_environment_is_stored_by_name(vlnorm, monkeypatch):
    monkeypatch.setenv("JUDGE", "plain words")
    options = {"run_name": "of ${env:JUDGE}", "use_peft": True, "eval_strategy": "steps", "save_steps": 1}
    assert vlnorm("train", *project(reward_funcs=judged(login="as ${env:JUDGE}"), **options))[0] == 0
    assert vlnorm("train", "--config", "run/recipe.yaml", *RESUME, "--max_steps", 3)[0] == 0
    assert vlnorm("merge", "run")[0] == 0
    shutil.move("run", "moved")
    assert vlnorm("eval", "--model", "moved")[0] == vlnorm("eval", "--model", "run-merged")[0] == 0
    assert {columns["login"] for columns in seen()} == {"as plain words"}
    assert files_that_hold("plain words", "moved", "run-merged", "runs") == []

    monkeypatch.delenv("JUDGE")
    status, _, error = vlnorm("eval", "--model", "moved", "--output_dir", "other")
    assert (status, "variable JUDGE, which is not set" in error) == (2, True)


def test_a_withheld_variable_must_be_set_again(vlnorm, monkeypatch):
    for name in ("JUDGE_KEY", "WANDB_API_KEY"):
        monkeypatch.setenv(name, "")
    assert vlnorm("train", *project(env={"JUDGE_KEY": "hush", "WANDB_API_KEY": "hush"}, max_steps=1))[0] == 0
    assert files_that_hold("hush", "run") == []
    del os.environ["JUDGE_KEY"], os.environ["WANDB_API_KEY"]
    status, _, error = vlnorm("train", "--config", "run/recipe.yaml", *RESUME)
    assert (status, "JUDGE_KEY" in error, "WANDB" in error) == (2, True, False)
    monkeypatch.setenv("JUDGE_KEY", "again")
    stored = yaml.safe_load(load_recipe("run/recipe.yaml").to_yaml())
    assert (os.environ["JUDGE_KEY"], stored["env"]["JUDGE_KEY"]) == ("again", WITHHELD)


def test_trackers_and_pickles_get_no_secret_but_copies_keep_it(tmp_path):
    args = VLNormGRPOConfig(str(tmp_path), use_cpu=True, bf16=False, model_init_kwargs={"token": KEY})
    assert KEY not in args.to_json_string() + str(args.to_sanitized_dict())
    assert pickle.loads(pickle.dumps(args)).model_init_kwargs == {"token": WITHHELD}
    assert [one.model_init_kwargs["token"] for one in (args, copy.copy(args), copy.deepcopy(args))] == [KEY] * 3


def test_a_comparison_stores_no_secret_in_its_settings_logs_or_names(vlnorm, monkeypatch):
    def fail(commands, jobs):
        for path in commands:
            Path(f"{path}.log").write_text(f"HTTPError: 401 for {KEY} and {OTHER_KEY}")
        raise RunError("A run failed.")

    monkeypatch.setattr(compare, "_train_all", fail)
    monkeypatch.setenv("JUDGE", OTHER_KEY)
    recipe = project(reward_funcs=judged(api_key=KEY, login="${env:JUDGE}"), eval_strategy="steps")
    assert vlnorm("compare", *recipe, "--output_dir", "study")[0] == 1
    assert files_that_hold("made-up", "study") == []
    varied = ("--vary", "vllm_server_base_url", f"http://me:{KEY}@localhost", "http://localhost")
    assert "folder names" in vlnorm("compare", *recipe, "--output_dir", "varied", *varied)[2]
