import pytest
from launching import finish, free_port, start

# The first rank signals the launcher, as a scheduler would. Left alone for 20 seconds, it writes a file.
WORKER = """
import os, pathlib, signal, time
if os.environ["RANK"] == "0":
    signal.signal(signal.SIGTERM, lambda *_: pathlib.Path("signalled").touch())
    time.sleep(1)
    os.kill(os.getppid(), signal.SIGTERM)
    time.sleep(20)
    pathlib.Path("outlived_the_timeout").touch()
"""


@pytest.mark.slow
def test_the_launcher_honours_the_shutdown_timeout_on_any_torch(tmp_path, monkeypatch):
    """Runs need a timeout above torch's 30 seconds. One below it shows the same, and sooner."""
    (tmp_path / "slow_to_stop.py").write_text(WORKER)
    monkeypatch.setenv("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", "2")
    finish(start("two_cpu", ["--main_process_port", free_port()], ["slow_to_stop"], cwd=tmp_path), check=False)
    assert (tmp_path / "signalled").exists()
    assert not (tmp_path / "outlived_the_timeout").exists()
