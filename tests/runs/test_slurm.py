"""The job script, under stand-ins for Slurm's commands."""

import os
import subprocess

import pytest

from vlnorm_trl import shipped

STAND_INS = {
    "srun": 'exec "$@"',
    "scontrol": 'if [ "$1" = show ]; then echo node; else echo "$@" >> requeued; fi',
    "squeue": "head -n 1 times; tail -n +2 times > rest; [ -s rest ] && mv rest times",
    "sleep": 'echo "$1" >> slept; exec /bin/sleep 0.01',
    # An overrunning step ends only when the requeue kills it.
    "vlnorm": 'echo "$@" > arguments; for _ in $(seq $TICKS); do [ -e requeued ] || /bin/sleep 0.05; done\n'
    "exit $STATUS",
}


@pytest.fixture
def job(tmp_path):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def run(times, status, *arguments, ticks=4, restarts=0):
        (tmp_path / "times").write_text("\n".join(times) + "\n")
        slurm = {"JOB_ID": 7, "JOB_NODELIST": "node", "JOB_NUM_NODES": 1, "NODEID": 0, "RESTART_COUNT": restarts}
        environment = {f"SLURM_{name}": str(value) for name, value in slurm.items()}
        environment |= {"PATH": f"{tmp_path}:{os.environ['PATH']}", "STATUS": str(status), "TICKS": str(ticks)}
        command = ["bash", shipped.job_script(), *arguments]
        assert subprocess.run(command, cwd=tmp_path, env=environment, timeout=60).returncode == status
        files = (tmp_path / name for name in ("requeued", "slept", "arguments"))
        return [file.read_text().split() if file.exists() else [] for file in files]

    return run


@pytest.mark.slow
def test_an_overrunning_step_is_requeued_a_minute_before_the_limit(job):
    requeued, slept, _ = job(["1-02:08:09", "", "9:00", "1:00"], 137, ticks=400)
    assert (requeued, slept) == (["requeue", "7"], [str(26 * 3600 + 7 * 60 + 9), "60", "480"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("left", "status", "is_requeued"),
    [("4:00:00", 143, True), ("4:00:00", 0, False), ("4:00:00", 1, False), ("UNLIMITED", 0, False), ("0:59", 1, False)],
)
def test_otherwise_only_a_stopped_run_is_requeued(job, left, status, is_requeued):
    assert bool(job([left], status)[0]) == is_requeued


@pytest.mark.slow
@pytest.mark.parametrize(("restarts", "last"), [(0, "run/checkpoint-2"), (1, "true")])
def test_a_rollback_is_not_repeated_at_each_restart(job, restarts, last):
    arguments = job(["4:00:00"], 0, "--resume_from_checkpoint", "run/checkpoint-2", restarts=restarts, ticks=0)[2]
    assert arguments[-2:] == ["--resume_from_checkpoint", last]
