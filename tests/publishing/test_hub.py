import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from harness import flat, load, make_trainer
from huggingface_hub import ModelCard

from vlnorm_trl.errors import InputError

TOKEN = "hf_not_a_real_token"


def test_recipe_pushes_the_model_with_its_card_and_no_token(vlnorm, small_run, hub, tmp_path):
    pushing = ("--push_to_hub", "--hub_model_id", "user/model", "--hub_token", TOKEN, "--env", "{WANDB_API_KEY: hush}")
    assert vlnorm("train", *small_run, "--vl_alpha", 0.75, "--output_dir", "run", *pushing)[0] == 0
    files = hub.repos["user/model"]
    assert files["model.safetensors"] == (tmp_path / "run/model.safetensors").read_bytes()
    card = ModelCard(files["README.md"].decode())
    for expected in (
        "| aggregation | vl_norm |",
        "| α | 0.75 |",
        "task: countdown",
        "eval_avg@8",
        "| 2 | 0.000",
        "2509.07558",
    ):
        assert expected in card.text
    assert "vlnorm-trl" in card.data.tags
    assert f"Bearer {TOKEN}" in hub.tokens
    assert [name for name, data in files.items() if TOKEN.encode() in data or b"hush" in data] == []
    assert not [name for name in files if name.startswith(("checkpoint", "_"))]


def test_push_to_hub_method(tiny, tmp_path, hub):
    trainer = make_trainer(tiny, tmp_path, hub_model_id="user/direct", aggregation="dapo")
    trainer.train()
    trainer.push_to_hub(token=TOKEN)
    assert hub.repos["user/direct"]["README.md"].decode().count("| aggregation | dapo |") == 1
    assert (flat(load(tmp_path).parameters()) == flat(trainer.model.parameters())).all()


def test_missing_token_is_reported_before_training(vlnorm, small_run, tiny, tmp_path):
    code, _, error = vlnorm("train", *small_run, "--push_to_hub", "--output_dir", "run")
    assert (code, "hf auth login" in error, (tmp_path / "run").exists()) == (2, True, False)
    with pytest.raises(InputError, match="token"):
        make_trainer(tiny, tmp_path, push_to_hub=True)


@pytest.mark.slow
def test_failed_upload_keeps_the_model_and_prints_a_retry_that_works(vlnorm, small_run, hub, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    hub.refuses_commits = True
    code, _, error = vlnorm(
        "train", *small_run, "--push_to_hub", "--hub_model_id", "user/model", "--output_dir", "my run"
    )
    assert (code, hub.repos["user/model"]) == (1, {})
    assert load("my run").config.model_type == "qwen2"

    hub.refuses_commits = False
    program, *arguments = shlex.split(error.splitlines()[-1])
    subprocess.run([Path(sys.executable).with_name(program), *arguments], check=True)
    assert hub.repos["user/model"]["model.safetensors"] == (tmp_path / "my run/model.safetensors").read_bytes()
    assert not [name for name in hub.repos["user/model"] if name.startswith("checkpoint")]


@pytest.mark.parametrize("key", ["--model_name_or_path", "--dataset_name"])
def test_unreachable_hub_is_reported_without_retries(vlnorm, monkeypatch, key):
    with socket.socket() as never_listens:
        never_listens.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{never_listens.getsockname()[1]}"
        monkeypatch.setattr("vlnorm_trl.publishing.hub.hf_hub_url", lambda *args, **kwargs: url)
        code, _, error = vlnorm("train", "--config", "quickstart", key, "owner/name")
    assert (code, "the Hub cannot be reached" in error, len(error.splitlines())) == (2, True, 2)
