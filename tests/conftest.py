import gc
import os
import signal
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from mock_hub import MockHub

# Set before huggingface_hub is imported, so that no test can reach the real Hub or a real token.
_HUB, _HOME = MockHub(), tempfile.TemporaryDirectory()
for _name in ("HF_TOKEN", "HUGGING_FACE_HUB_TOKEN", "HF_TOKEN_PATH", "HF_HUB_OFFLINE", "HF_HUB_ETAG_TIMEOUT"):
    os.environ.pop(_name, None)
os.environ |= {
    "HF_ENDPOINT": _HUB.url,
    "HF_HOME": _HOME.name,
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_HUB_DISABLE_UPDATE_CHECK": "1",
    "HF_HUB_DISABLE_XET": "1",
    "TRL_EXPERIMENTAL_SILENCE": "1",
    "OMP_NUM_THREADS": "1",
}
_DEVICE = os.environ.get("TEST_DEVICE", "cpu")
os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0] * (_DEVICE == "cuda")
if _DEVICE == "emu":  # a rehearsal of `make test-gpu`, on a device that refuses what CUDA refuses
    import on_device  # noqa: F401
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
collect_ignore = ["devices"]  # they need a process of their own


def pytest_collection_finish():
    # Every `train()` runs a full garbage collection. Scanning the imported libraries made each take half a second.
    gc.collect()
    gc.freeze()


@pytest.fixture
def hub():
    _HUB.reset()
    return _HUB


@pytest.fixture
def shared():
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the public data in ../shared is not here")
    return folder


@pytest.fixture
def cases():
    return Path(__file__).with_name("cases")


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    from harness import save_tiny_model

    return {kind: save_tiny_model(kind, tmp_path_factory.mktemp(kind)) for kind in ("qwen2", "gpt2")}


@pytest.fixture
def tiny(models):
    return models["qwen2"]


@pytest.fixture
def vlnorm(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder. Returns the exit code, stdout and stderr."""
    from vlnorm_trl.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        capsys.readouterr()
        handler = signal.getsignal(signal.SIGTERM)
        code = main([str(argument) for argument in arguments])
        signal.signal(signal.SIGTERM, handler)  # a run that has stopped keeps its own
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def small_run(tiny):
    """Arguments that shrink the quickstart to a second."""
    return [
        *("--config", "quickstart", "--model_name_or_path", tiny, "--dataset_train_split", "train[:64]"),
        *("--max_steps", "2", "--responses_per_step", "8", "--per_device_train_batch_size", "4"),
        *("--num_generations", "4", "--max_completion_length", "8", "--max_eval_questions", "3"),
        *("--logging_steps", "1", "--save_steps", "1"),
    ]
