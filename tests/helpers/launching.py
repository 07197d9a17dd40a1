"""Real processes under `accelerate launch`, on loopback."""

import importlib.util
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from vlnorm_trl.recipe.launch import python_module_command


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start(config, options, arguments, cwd=None):
    if config.startswith("zero") and not importlib.util.find_spec("deepspeed"):
        pytest.skip("DeepSpeed is not installed")
    command = [*python_module_command(config, 2)[:-1], *options, "-m", *arguments]
    helpers = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))
    paths = {"PYTHONPATH": helpers, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(map(str, command), env=os.environ | paths | {"GLOO_SOCKET_IFNAME": "lo"}, cwd=cwd, **pipes)


def finish(process, check=True):
    try:
        out, error = process.communicate(timeout=900)
    finally:
        process.terminate()
    if check and process.returncode:
        pytest.fail(error.partition("accelerate/commands/launch.py")[0][-4000:], pytrace=False)
    return subprocess.CompletedProcess(process.args, process.returncode, out, error)


def launch(config, *arguments):
    return finish(start(config, ["--main_process_port", free_port()], arguments))


def launch_two_nodes(config, *arguments, folders=(None, None), check=True):
    meeting = [
        "--num_machines",
        2,
        "--main_process_ip",
        "127.0.0.1",
        "--main_process_port",
        free_port(),
        "--same_network",
    ]
    nodes = [start(config, [*meeting, "--machine_rank", rank], arguments, cwd) for rank, cwd in enumerate(folders)]
    return [finish(node, check) for node in nodes]
