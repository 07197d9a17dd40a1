import contextlib
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import psutil
import pytest

from vlnorm_rewards import math_answers, math_reward
from vlnorm_rewards.pool import VerifierWorkers

TOWER = "7^{7^{7^{7^{7}}}} x"


@pytest.fixture
def pool(monkeypatch):
    pool = VerifierWorkers(size=1, seconds=2, memory_bytes=1 << 30)
    monkeypatch.setattr(math_answers, "shared_workers", lambda: pool)
    yield pool
    pool.close()


def test_timeout_is_counted_logged_cached_and_survived(pool, caplog, monkeypatch):
    (worker,) = pool._workers
    ask = Mock(wraps=worker.ask)
    monkeypatch.setattr(worker, "ask", ask)
    metrics, completions = {}, [rf"\boxed{{{TOWER}}}", r"\boxed{x+x}", rf"\boxed{{{TOWER}}}"]
    assert math_reward(completions, ["2x"] * 3, log_metric=metrics.__setitem__) == [0, 1, 0]
    assert metrics == {"math/timeouts": 2}
    assert "2 math answers passed the limit" in caplog.text
    assert ask.call_count == 2
    assert math_reward(completions, ["2x"] * 3) == [0, 1, 0]
    assert ask.call_count == 2


@pytest.mark.skipif(sys.platform != "linux", reason="the memory limit is set on Linux only")
def test_worker_has_a_memory_limit_and_is_replaced_if_it_dies(pool):
    assert math_reward([r"\boxed{y+y}"], ["2y"]) == [1]
    process = pool._workers[0].process
    assert psutil.Process(process.pid).rlimit(psutil.RLIMIT_AS) == (1 << 30, 1 << 30)
    process.kill()
    process.wait()
    assert math_reward([r"\boxed{y+2y}"], ["3y"]) == [1]


def suspended_worker(pool):
    assert math_reward([r"\boxed{y+y}"], ["2y"]) == [1]
    worker = psutil.Process(pool._workers[0].process.pid)
    worker.suspend()
    return worker


@pytest.mark.parametrize(("seconds", "then"), [(2.5, "resume"), (0.2, "kill")])
def test_a_right_answer_survives_a_worker_that_gets_no_cpu_or_is_killed(pool, seconds, then):
    threading.Timer(seconds, getattr(suspended_worker(pool), then)).start()
    assert math_reward([r"\boxed{y^2+4y+4}"], ["4+4y+y^{2}"]) == [1]


@pytest.mark.slow
def test_a_worker_that_never_gets_the_cpu_is_an_error_and_no_verdict(monkeypatch):
    def start_a_sleeper(worker):
        command = [sys.executable, "-c", "import time; time.sleep(60)"]
        worker.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    monkeypatch.setattr("vlnorm_rewards.pool.STALLED_SECONDS", 0.1)
    monkeypatch.setattr("vlnorm_rewards.pool._Worker._start", start_a_sleeper)
    with pytest.raises(RuntimeError, match="almost no CPU time"):
        VerifierWorkers(size=1, seconds=0.1, memory_bytes=1 << 30).run([("2y", "y+y", "")])


def test_many_threads_get_their_own_answers():
    def score(n):
        return math_reward([rf"\boxed{{{n}+x}}", rf"\boxed{{{n}-x}}"], [f"x+{n}"] * 2)

    with ThreadPoolExecutor(6) as threads:
        assert list(threads.map(score, range(18))) == [[1, 0]] * 18


@pytest.mark.slow
@pytest.mark.parametrize(
    "ending",
    ["", f"threading.Timer(0.5, os.kill, (os.getpid(), 9)).start(); math_reward([r'\\boxed{{{TOWER}}}'], ['7'])"],
    ids=["normal exit", "killed during a hanging check"],
)
def test_script_without_main_guard_imports_no_torch_and_leaves_no_process(tmp_path, ending):
    (tmp_path / "script.py").write_text(
        "import asyncio, os, sys, threading, psutil\n"
        "from vlnorm_rewards import math_reward\n"
        "async def cell(): return math_reward([r'\\boxed{x+x}'], ['2x'])\n"  # a notebook has a running event loop
        "assert asyncio.run(cell()) == [1]\n"
        "assert not {'torch', 'vlnorm_trl', 'sympy'} & sys.modules.keys()\n"
        "print(*(child.pid for child in psutil.Process().children()), flush=True)\n" + ending
    )
    # The workers share the script's stderr, so this returns only once they are gone too.
    environment = os.environ | {"VLNORM_MATH_SECONDS": "2"}
    result = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True, timeout=120
    )
    (worker,) = map(int, result.stdout.split())
    with contextlib.suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
        psutil.Process(worker).wait(2)
    states = {process.pid: process.info["status"] for process in psutil.process_iter(["status"])}
    assert states.get(worker) in (None, psutil.STATUS_ZOMBIE)


def test_a_check_for_copying_that_runs_out_of_time_earns_nothing(pool):
    prompts = ["Simplify $y + y$.", f"Simplify ${TOWER}$."]
    assert math_reward([r"\boxed{x+x}"] * 2, ["2x"] * 2, prompts=prompts) == [1, 0]
