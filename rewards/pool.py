"""Worker processes for symbolic checks, which end when a check passes its limits.

The limit is on CPU time, so that a verdict does not depend on what else the machine is doing.
They are plain subprocesses, since `multiprocessing` would import the user's script again and needs a `__main__` guard.
"""

import atexit
import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

Check = tuple[str, str | None, str]  # a gold, an answer and the prompt

MAX_CACHED_VERDICTS = 200_000
# A worker that has not replied by then is stuck, or the machine is. That says nothing about the answer.
STALLED_SECONDS = 600.0
_OUT_OF_CPU_TIME = -signal.SIGPROF if hasattr(signal, "SIGPROF") else None  # a worker's exit code. Windows has none
_workers_by_pid: dict[int, "VerifierWorkers"] = {}


class _Worker:
    def __init__(self, seconds: float, memory_bytes: int) -> None:
        self.seconds, self.memory_bytes = seconds, memory_bytes
        self.process: subprocess.Popen[bytes] | None = None

    def ask(self, check: Check) -> bool | None:
        """The verdict, or None if the check passed its limits. A new process then serves the next one."""
        wait = STALLED_SECONDS + self.seconds if _OUT_OF_CPU_TIME else self.seconds
        for _ in range(2):  # something else may have killed the worker, or have suspended the whole job
            if self.process is None or self.process.poll() is not None:
                self._start()
            started = time.monotonic()
            if reply := self._exchange(json.dumps(check).encode() + b"\n", wait):
                return json.loads(reply)
            if self.stop() == _OUT_OF_CPU_TIME:
                return None
        if _OUT_OF_CPU_TIME and time.monotonic() - started >= wait:  # scoring 0 here would train on wrong rewards
            raise RuntimeError(f"The math verifier's worker got almost no CPU time for {wait:.0f} s, twice in a row.")
        return None  # the answer has crashed two workers

    def stop(self) -> int | None:
        """Returns the exit code of the process, if there was one."""
        process, self.process = self.process, None
        if process is None:
            return None
        process.kill()
        with contextlib.suppress(OSError, ValueError), process:  # closes the pipes and reaps it
            pass
        return process.returncode

    def _start(self) -> None:
        self.stop()
        command = [sys.executable, "-P", "-m", f"{__package__}.worker", str(self.seconds), str(self.memory_bytes)]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OMP_NUM_THREADS": "1"}
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        if self._exchange(b"", STALLED_SECONDS).strip() != b"ready":
            self.stop()  # scoring 0 here would train on wrong rewards
            raise RuntimeError("The math verifier's worker did not start. Is math-verify installed?")

    def _exchange(self, request: bytes, seconds: float) -> bytes:
        process = self.process
        assert process and process.stdin and process.stdout
        deadline = threading.Timer(seconds, process.kill)
        deadline.start()
        try:
            process.stdin.write(request)
            process.stdin.flush()
            return process.stdout.readline()
        except OSError:
            return b""
        finally:
            deadline.cancel()


class VerifierWorkers:
    """Runs checks under limits of time and memory, and remembers verdicts. Any thread may call it."""

    def __init__(self, size: int, seconds: float, memory_bytes: int) -> None:
        self.seconds = seconds
        self._workers = [_Worker(seconds, memory_bytes) for _ in range(size)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()  # so that light use starts one process only
        for worker in self._workers:
            self._idle.put(worker)
        self._cached_verdict = lru_cache(MAX_CACHED_VERDICTS)(self._ask_a_worker)

    def run(self, checks: Iterable[Check]) -> dict[Check, bool | None]:
        """Each check's verdict; None where it passed a limit."""
        wanted = dict.fromkeys(checks)
        with ThreadPoolExecutor(len(self._workers)) as threads:
            return dict(zip(wanted, threads.map(self._cached_verdict, wanted), strict=True))

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()

    def _ask_a_worker(self, check: Check) -> bool | None:
        worker = self._idle.get()
        try:
            return worker.ask(check)
        finally:
            self._idle.put(worker)


def shared_workers() -> VerifierWorkers:
    """This process's workers. A forked child gets its own, since it cannot share the parent's pipes."""
    if (pid := os.getpid()) not in _workers_by_pid:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        cores_per_rank = cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        size = int(os.environ.get("VLNORM_MATH_WORKERS", min(8, cores_per_rank)))
        seconds = float(os.environ.get("VLNORM_MATH_SECONDS", 5))
        megabytes = int(os.environ.get("VLNORM_MATH_MEMORY_MB", 1024))
        _workers_by_pid.setdefault(pid, VerifierWorkers(max(1, size), seconds, megabytes << 20))
        atexit.register(lambda: _workers_by_pid[pid].close() if os.getpid() == pid else None)
    return _workers_by_pid[pid]
