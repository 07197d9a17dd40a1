"""A real vLLM server on loopback, with only NCCL replaced. `make test-vllm` runs these."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import file_transport
import formula
import psutil
import pytest
from datasets import Dataset
from engine import PUZZLES, STARTER, gap, vllm_trainer
from harness import GROUP, load, logged, relative_error, update_of
from launching import free_port

pytest.importorskip("vllm")
requests = pytest.importorskip("requests")
pytestmark = [pytest.mark.xdist_group("server"), pytest.mark.slow]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The trainer's options for it."""
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", "--model", STARTER, "--host", "127.0.0.1"]
    command += ["--port", str(port), "--max-model-len", "256", "--max-num-seqs", "256", "--enforce-eager"]
    command += ["--model-impl", "transformers", "--weight-transfer-config", '{"backend": "nccl"}']
    command += ["--worker-extension-cls", "file_transport.WorkerExtension"]
    with pytest.MonkeyPatch.context() as patch, (folder / "log").open("w") as log:
        patch.delenv("MASTER_PORT", raising=False)  # a colocated engine in this process may hold it
        patch.setenv(file_transport.FOLDER_VARIABLE, str(folder))
        file_transport.install_in_trainer(patch)
        paths = os.pathsep.join([str(Path(file_transport.__file__).parent), os.environ.get("PYTHONPATH", "")])
        environment = os.environ | {"VLLM_SERVER_DEV_MODE": "1", "PYTHONPATH": paths}
        process = psutil.Popen(command, env=environment, stdout=log, stderr=subprocess.STDOUT)
        try:
            _wait_until_ready(process, port, folder / "log")
            yield {"vllm_mode": "server", "vllm_server_base_url": f"http://127.0.0.1:{port}"}
        finally:
            for member in [*process.children(recursive=True), process] if process.poll() is None else []:
                member.kill()


def _wait_until_ready(process, port, log):
    deadline = time.monotonic() + 600
    while process.poll() is None and time.monotonic() < deadline:
        try:
            if requests.get(f"http://127.0.0.1:{port}/health", timeout=5).ok:
                return
        except requests.ConnectionError:
            time.sleep(1)
    pytest.fail(log.read_text()[-4000:], pytrace=False)


@pytest.mark.parametrize("dynamic_sampling", [False, True])
def test_the_update_is_the_formulas_and_the_server_follows_it(server, tmp_path, dynamic_sampling):
    trainer = vllm_trainer(tmp_path, dynamic_sampling=dynamic_sampling, learning_rate=3.0, **server)
    update = update_of(trainer)
    groups = [trainer.sampled[start : start + GROUP] for start in range(0, len(trainer.sampled), GROUP)]
    kept = [group for group in groups if len({row["reward"] for row in group}) > 1 or not dynamic_sampling]
    rows = [row for group in kept[:3] for row in group]
    assert relative_error(update, 3.0 * formula.gradient(load(STARTER), rows)) < 1e-4
    assert gap(load(STARTER), rows) < 0.03

    trainer.sample_and_score([dict(PUZZLES[n // GROUP]) for n in range(16)])
    assert gap(trainer.model, trainer.sampled[-16:]) < gap(load(STARTER), trainer.sampled[-16:]) / 5


def test_rows_that_do_not_repeat_get_responses_to_their_own_prompts(server, tmp_path):
    """TRL sends a server only the first prompt of each group."""
    trainer = vllm_trainer(tmp_path, **server)
    trainer.sample_and_score([dict(row) for row in PUZZLES.select(range(8))])
    assert gap(trainer.model, trainer.sampled) < 0.03


def test_an_evaluation_of_more_prompts_than_a_request_may_hold(server, tmp_path):
    questions = Dataset.from_dict({"prompt": [f"[{n}, 1]=2<think>" for n in range(1030)]})
    options = {"num_generations_eval": 1, "per_device_eval_batch_size": 515, "max_completion_length": 1}
    trainer = vllm_trainer(tmp_path, eval_loss=False, **options, **server)
    assert trainer.evaluate(questions)["eval_questions"] == len(trainer.sampled) == 1030


def test_stop_strings(server, tmp_path):
    options = {"generation_kwargs": {"stop_strings": "="}, "mask_truncated_completions": True}
    trainer = vllm_trainer(tmp_path, **options, **server)
    assert update_of(trainer).any()
    texts = [trainer.processing_class.decode(row["ids"]) for row in trainer.sampled]
    assert {text.partition("=")[1:] for text in texts} - {("", "")} == {("=", "")}
    truncated = [not text.endswith(("=", trainer.processing_class.eos_token)) for text in texts]
    assert logged(trainer, "completions/clipped_ratio") == pytest.approx([sum(truncated) / len(texts)])


def test_commands(server, vlnorm, caplog):
    recipe = ["--config", "quickstart", "--use_vllm", "true", *(f"--{key}={value}" for key, value in server.items())]
    recipe += ["--responses_per_step", 16, "--per_device_train_batch_size", 4, "--num_generations", 4]
    recipe += ["--max_completion_length", 80, "--max_steps", 2, "--max_eval_questions", 2, "--temperature", 0.7]
    recipe += ["--dataset_train_split", "train[:64]", "--vllm_importance_sampling_correction", "false"]
    code, out, _ = vlnorm("check", *recipe, "--responses_per_step", 32)
    assert (code, re.findall(r"(sampler|vLLM|KV cache) +ok", out)) == (0, ["sampler", "vLLM", "KV cache"])
    assert vlnorm("train", *recipe, "--dynamic_sampling", "--output_dir", "run")[0] == 0
    assert vlnorm("eval", "--model", "run", "--output_dir", "scores")[0] == 0
    assert json.loads(Path("scores/scores.json").read_text())["eval_questions"] == 2
    assert "surprise_gap" not in caplog.text
