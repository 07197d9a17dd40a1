"""What reaches the Hub: nothing private in any file, and the model whatever its card's metadata says."""

import json
import shutil
from pathlib import Path
from unittest import mock

import pytest
import yaml
from harness import load, make_trainer
from huggingface_hub import ModelCard
from hypothesis import given, strategies
from mock_hub import HUB_ID, metadata_errors
from projects import CHAT, project, write_rows
from scripts_model import lora, trainer_for

from vlnorm_trl import notebook
from vlnorm_trl.errors import InputError, RunError
from vlnorm_trl.publishing import public_files
from vlnorm_trl.publishing.card_metadata import dataset_type
from vlnorm_trl.shipped import model_path

RESUME = ("--resume_from_checkpoint", "true")
CALLBACK = """
from transformers import TrainerCallback
from transformers.trainer_callback import ExportableState

class Notify(TrainerCallback, ExportableState):
    def __init__(self, address):
        self.address = address

    def state(self):
        return {"args": {"address": self.address}, "attributes": {}}
"""


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("HF_TOKEN", "hf_not_a_real_token")


def files_that_hold(hub, *texts):
    assert hub.history
    return sorted({path for path, data in hub.history for text in texts if text.encode() in data})


def test_no_upload_holds_a_private_value_or_a_local_path(vlnorm, hub, tiny, tmp_path, monkeypatch):
    def recipe(version):
        own = {"reward_funcs": [{"path": "mine.alternate", "args": {"judge": f"hush-judge-{version}"}}]}
        own["callbacks"] = [{"path": "notifying.Notify", "args": {"address": f"https://chat.invalid/hush-{version}"}}]
        pushing = {"push_to_hub": True, "hub_model_id": "user/model", "hub_strategy": "all_checkpoints"}
        scoring = {"eval_strategy": "steps", "eval_steps": 1, "save_steps": 1, "metric_for_best_model": "avg@4"}
        places = {"model_name_or_path": tiny, "output_dir": str(tmp_path / "run"), "hub_always_push": True}
        return project(env={"JUDGES": f"hush-{version}"}, max_steps=version, **own, **pushing, **scoring, **places)

    monkeypatch.setenv("JUDGES", "")
    Path("notifying.py").write_text(CALLBACK)
    assert vlnorm("train", *recipe(1))[0] == vlnorm("train", *recipe(2), *RESUME)[0] == 0
    shutil.copy("my.yaml", "run")
    Path("run/notes.txt").write_text("The judge was hush-judge-2.")
    Path("run/train.log").write_text("hush")
    assert vlnorm("push", "run", "user/again")[0] == 0

    assert files_that_hold(hub, "hush", str(tmp_path.parent)) == []
    assert {"changes.json", "recipe.yaml", "checkpoint-2/optimizer.pt"} <= hub.repos["user/model"].keys()
    assert (hub.refused_cards, "hush-judge-2" in Path("run/recipe.yaml").read_text()) == ([], True)

    # What was published still resumes with the original recipe, and says what it lacks without that.
    for name, data in hub.repos["user/model"].items():
        Path("download", name).parent.mkdir(parents=True, exist_ok=True)
        Path("download", name).write_bytes(data)
    assert "Pass the original recipe" in vlnorm("eval", "--model", "download")[2]
    further = ("--output_dir", "download", "--max_steps", 3, "--no_push_to_hub")
    assert vlnorm("train", *recipe(2), *RESUME, *further)[0] == 0
    state = json.loads(Path("download/trainer_state.json").read_text())
    assert (state["global_step"], state["best_model_checkpoint"]) == (3, "download/checkpoint-1")


@pytest.mark.parametrize("introduction", ["", "To repeat the run, save this.\n\n"])
def test_a_stored_card_is_cleaned_and_repaired_on_its_way(vlnorm, hub, tiny, introduction):
    shutil.copytree(tiny, "old")
    result = {
        "task": {"type": "a"},
        "dataset": {"type": "generated:3", "name": "b"},
        "metrics": [{"type": "c", "value": 1}],
    }
    code = [{"path": "mine.judge", "args": {"address": "hush"}}]
    Path("old/README.md").write_text(
        f"---\n{yaml.safe_dump({'model-index': [{'name': 'old', 'results': [result]}]})}---\n\nMy own words.\n\n"
        f"- after step 2, reward_funcs from None to {code}\n\n"
        f"## Recipe\n\n{introduction}"
        f"```yaml\n{yaml.safe_dump({'reward_funcs': code})}```\n\nThe end."
    )
    assert vlnorm("push", "old", "user/old")[0] == 0
    card = ModelCard(hub.repos["user/old"]["README.md"].decode())
    assert (files_that_hold(hub, "hush"), card.data.eval_results[0].dataset_type) == ([], "generated-3")
    assert all(words in card.text for words in ("My own words.", "path: mine.judge", "```\n\nThe end."))


@pytest.mark.parametrize(
    ("metadata", "reason", "kept"),
    [
        ("base_model: my model\ntags: [a]", '"base_model" with value "my model"', {"tags": ["a"]}),
        ("datasets: [/my/data]\ntags: [1]\nlicense: mit", '"tags[0]" must be a string', {"license": "mit"}),
        ("tags: [", "Invalid YAML", {}),
    ],
)
def test_refused_metadata_never_costs_the_upload(vlnorm, hub, tiny, caplog, metadata, reason, kept):
    shutil.copytree(tiny, "model")
    text = f"---\n{metadata}\n---\nMy own words."
    Path("model/README.md").write_text(text)
    assert vlnorm("push", "model", "user/model")[0] == 0
    card = ModelCard(hub.repos["user/model"]["README.md"].decode())
    assert (card.data.to_dict(), card.text, "model.safetensors" in hub.repos["user/model"]) == (
        kept,
        "My own words.",
        True,
    )
    assert (reason in caplog.text, Path("model/README.md").read_text()) == (True, text)


def test_the_trainer_uploads_though_the_hub_has_a_rule_that_we_do_not_know(vlnorm, hub, caplog):
    hub.metadata_errors = lambda card: ['"model-index[0].results" is too long'] * ("model-index" in card)
    assert (
        vlnorm("train", *project(max_steps=1, eval_strategy="steps", push_to_hub=True, hub_model_id="user/a"))[0] == 0
    )
    card = ModelCard(hub.repos["user/a"]["README.md"].decode())
    assert (card.data.eval_results, "vlnorm-trl" in card.data.tags, "is too long" in caplog.text) == (None, True, True)


def test_push_names_its_stages_and_sends_large_files(vlnorm, hub):
    hub.large_files = {}
    weights = (shutil.copytree(model_path("starter"), Path("model")) / "model.safetensors").read_bytes()
    status, _, log = vlnorm("push", "model", "user/model")
    assert (status, hub.repos["user/model"]["model.safetensors"] == weights) == (0, True)
    assert "Opening the repository" in log and "Uploading model" in log


def test_other_files_go_unchanged_or_not_at_all(vlnorm, hub, caplog):
    prompt = "Write your code to /tmp/work/solution.py and run /usr/bin/python3."
    options = {"chat_template": CHAT, "chat_prompts": True, "system_prompt": prompt, "max_steps": 1}
    assert (
        vlnorm("train", *project(reward_funcs=[{"path": "mine.alternate", "args": {"a": "judge-7-of-9"}}], **options))[
            0
        ]
        == 0
    )
    private = {"job.sh": "JUDGE=judge-7-of-9", "keys.py": f"KEY = 'ghp_{'a1' * 18}'", "Makefile": "hf_not_a_real_token"}
    private["other.yaml"] = "env: {OTHER: its-own-value-1}"
    harmless = {
        "notes.md": f"# In {Path.cwd()}\ngit clone ssh://git@host/x\n",
        "sweep.yaml": "# mine\npath: /tmp/a/b\n",
    }
    for name, text in (private | harmless).items():
        Path("run", name).write_text(text)
    assert vlnorm("push", "run", "user/model")[0] == 0
    files = hub.repos["user/model"]
    assert all(name not in files and f"{name} is not uploaded" in caplog.text for name in private)
    assert {name: files[name].decode() for name in harmless} == harmless
    assert yaml.safe_load(files["recipe.yaml"])["system_prompt"] == prompt and prompt.encode() in files["README.md"]


@pytest.mark.parametrize("how", ["at the start", "at the end"])
def test_a_private_upload_never_goes_to_a_public_repository(tiny, tmp_path, hub, how):
    hub.repos["user/model"] = {}
    trainer = make_trainer(tiny, tmp_path, hub_model_id="user/model", hub_private_repo=True, push_to_hub="start" in how)
    with pytest.raises((InputError, RunError), match="is public"):
        trainer.train() if "start" in how else trainer.push_to_hub()
    assert (hub.history, trainer.state.global_step) == ([], 0)


def test_a_run_in_progress_has_its_adapters_record_on_a_new_branch(vlnorm, tiny, tmp_path, hub):
    pushing = {"push_to_hub": True, "hub_model_id": "user/model", "hub_revision": "try/1", "hub_private_repo": True}
    trainer_for(load(tiny), tmp_path / "run", lora(), save_strategy="steps", save_steps=1, **pushing).train()
    assert "vlnorm_adapter.json" in hub.branches["user/model", "try/1"]
    assert vlnorm("push", tiny, "user/model", "--revision", "base")[0] == 0
    assert ("model.safetensors" in hub.branches["user/model", "base"], hub.repos["user/model"]) == (True, {})


def test_a_notebooks_secret_reaches_the_command(monkeypatch):
    monkeypatch.delenv("HF_TOKEN")
    monkeypatch.setattr("huggingface_hub.utils._auth._get_token_from_google_colab", lambda: "hf_of_the_notebook")
    with mock.patch("subprocess.Popen") as start:
        start.return_value.returncode = 0
        notebook.run_command("push model name")
    assert start.call_args.kwargs["env"]["HF_TOKEN"] == "hf_of_the_notebook"


def test_a_failed_upload_gives_the_servers_reason(vlnorm, hub, tiny):
    hub.refuses_commits = True
    assert "Storage is full" in vlnorm("push", tiny, "user/model")[2]


def test_sets_with_any_names_are_accepted_and_stay_apart(vlnorm):
    files = {"first": "test (1).jsonl", "second": "数学.jsonl", "third": "物理.jsonl"}
    for name in files.values():
        write_rows([{"prompt": name}], name)
    assert (
        vlnorm("train", *project(max_steps=1, eval_strategy="steps", eval_on_start=False, eval_datasets=files))[0] == 0
    )
    card = Path("run/README.md").read_text()
    assert metadata_errors(card) == []
    assert {result.dataset_name for result in ModelCard(card).data.eval_results} == {
        f"{n} (1 questions)" for n in files
    }


@given(strategies.text())
def test_any_name_gives_a_valid_dataset_type(name):
    assert HUB_ID.fullmatch(dataset_type(name))
    assert dataset_type("openai/gsm8k") == "openai/gsm8k"


def test_other_files_that_name_local_paths(tmp_path):
    run, staging = tmp_path / "run", tmp_path / "staging"
    (run / "runs/today").mkdir(parents=True)
    (run / "runs/today/events.out.tfevents.1").write_bytes(b"args/text_summary /home/me")
    (run / "config.json").write_text(json.dumps({"text_config": {"_name_or_path": "/home/me/base"}}))
    cached = {"base_model_name_or_path": "/home/me/hub/models--maker--base/snapshots/abc"}
    (run / "adapter_config.json").write_text(json.dumps(cached))
    staged = {file.name: file.read_bytes() for file in public_files.stage(run, staging)}
    assert (sorted(staged), b"/home/me" in b"".join(staged.values())) == (["adapter_config.json", "config.json"], False)
    assert json.loads(staged["adapter_config.json"]) == {"base_model_name_or_path": "maker/base"}


def test_a_run_without_a_record_of_its_questions_is_published_with_one(vlnorm, hub):
    assert vlnorm("train", *project(max_steps=1, eval_strategy="steps", eval_on_start=False))[0] == 0
    held_out = json.loads(Path("run/vlnorm_questions.json").read_text())["held_out"]
    Path("run/vlnorm_questions.json").unlink()
    assert vlnorm("push", "run", "user/old")[0] == 0
    assert json.loads(hub.repos["user/old"]["vlnorm_questions.json"])["held_out"] == held_out != []
