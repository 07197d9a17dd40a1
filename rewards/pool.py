"""A pool of killable workers for symbolic checks.

They are plain subprocesses, since `multiprocessing` would import the user's script again and needs a `__main__` guard.
"""

import atexit
import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

Check = tuple[str, str | None]

MAX_CACHED_VERDICTS = 200_000
STARTUP_SECONDS = 120.0


class _Worker:
    def __init__(self, seconds: float, memory_bytes: int) -> None:
        self.seconds, self.memory_bytes = seconds, memory_bytes
        self.process: subprocess.Popen[bytes] | None = None

    def ask(self, check: Check) -> bool | None:
        """The verdict, or None if the check passed its limits. A new process then serves the next one."""
        if self.process is None or self.process.poll() is not None:
            self._start()
        reply = self._exchange(json.dumps(check).encode() + b"\n", self.seconds)
        if not reply:
            self.stop()
        return json.loads(reply) if reply else None

    def stop(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            process.kill()
            with contextlib.suppress(OSError, ValueError), process:  # closes the pipes and reaps it
                pass

    def _start(self) -> None:
        self.stop()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker", str(self.seconds), str(self.memory_bytes)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OMP_NUM_THREADS": "1"},
        )
        if self._exchange(b"", STARTUP_SECONDS).strip() != b"ready":
            self.stop()
            # Scoring 0 here would train on wrong rewards.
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


class CheckPool:
    """Runs checks under limits of time and memory, and remembers verdicts. Any thread may call it."""

    def __init__(self, size: int, seconds: float, memory_bytes: int) -> None:
        self.seconds = seconds
        self._workers = [_Worker(seconds, memory_bytes) for _ in range(size)]
        # Last in, first out: light use starts one process only.
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._verdicts: dict[Check, bool | None] = {}
        self._owner = os.getpid()
        atexit.register(self.close)

    def run(self, checks: Iterable[Check]) -> dict[Check, bool | None]:
        """Each check's verdict; None where it passed a limit."""
        if len(self._verdicts) > MAX_CACHED_VERDICTS:
            self._verdicts = {}
        verdicts, wanted = self._verdicts, dict.fromkeys(checks)
        by_gold = defaultdict(list)
        for check in wanted:
            if check not in verdicts:
                by_gold[check[0]].append(check)
        # One worker takes all of a gold's answers and parses it once, unless that leaves workers idle.
        jobs = list(by_gold.values())
        if len(jobs) < len(self._workers):
            jobs = [[check] for job in jobs for check in job]
        with ThreadPoolExecutor(len(self._workers)) as threads:
            for results in threads.map(self._run_job, jobs):
                verdicts.update(results)
        return {check: verdicts[check] for check in wanted}

    def close(self) -> None:
        if os.getpid() == self._owner:
            for worker in self._workers:
                worker.stop()

    def _run_job(self, job: list[Check]) -> dict[Check, bool | None]:
        worker = self._idle.get()
        try:
            return {check: worker.ask(check) for check in job}
        finally:
            self._idle.put(worker)


_pools: dict[int, CheckPool] = {}


def shared_pool() -> CheckPool:
    """This process's pool. A forked child gets its own, since it cannot share the parent's pipes."""
    if os.getpid() not in _pools:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        share = min(8, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
        pool = CheckPool(
            size=max(1, int(os.environ.get("VLNORM_MATH_WORKERS", share))),
            seconds=float(os.environ.get("VLNORM_MATH_SECONDS", 5)),
            memory_bytes=int(os.environ.get("VLNORM_MATH_MEMORY_MB", 1024)) << 20,
        )
        _pools.setdefault(os.getpid(), pool)
    return _pools[os.getpid()]
