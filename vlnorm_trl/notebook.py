"""`%vlnorm`, which runs a command in a notebook so that the stop button works like Ctrl-C in a terminal.

Under `!vlnorm`, IPython kills the command within a second of the stop button, and goes on to the next cell if it fails.

Example:

```text
%load_ext vlnorm_trl.notebook
%vlnorm train --config quickstart
```
"""

import codecs
import os
import shlex
import signal
import subprocess
import sys
from typing import Any

from huggingface_hub import get_token

from .errors import RunError
from .runs.launcher import OWNER


class CommandFailed(RunError):
    """Ends the cell, and with it "Run all". The command has printed why."""

    def _render_traceback_(self) -> list[str]:
        return [str(self)]  # IPython shows this in place of a traceback


def load_ipython_extension(shell: Any) -> None:
    """Register `%vlnorm`. IPython calls this on `%load_ext vlnorm_trl.notebook`."""
    shell.register_magic_function(run_command, "line", "vlnorm")


def run_command(line: str) -> None:
    """Run `vlnorm` in the kernel's environment, and show its output as it comes.

    The first interrupt asks a training run to save its step and stop. The second stops it at once.

    Args:
        line (`str`):
            The arguments, as they would follow `vlnorm` in a shell.

    Raises:
        `CommandFailed`: If the command fails or is interrupted.

    Example:

    ```python
    run_command("train --config quickstart")
    ```
    """
    arguments = shlex.split(line, comments=True)
    token = get_token()  # on Colab it may be a notebook's secret, which only the kernel can read
    environment = ({"HF_TOKEN": token} if token else {}) | dict(os.environ)
    process = subprocess.Popen(
        [sys.executable, "-m", "vlnorm_trl", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        # By OWNER, the command ends if the kernel does.
        env=environment | {OWNER: str(os.getpid()), "PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"},
        start_new_session=True,  # Jupyter signals the kernel's whole process group, and each press must arrive once
    )
    was_interrupted = False
    with process:
        while process.returncode is None:
            try:
                _show_output(process)
                process.wait()
            except KeyboardInterrupt:
                was_interrupted = True
                process.send_signal(signal.SIGINT)
    name = " ".join(["vlnorm", *arguments[:1]])
    if was_interrupted:
        raise CommandFailed(f"`{name}` was interrupted.")
    if process.returncode:
        raise CommandFailed(f"`{name}` failed with status {process.returncode}. Its output above says why.")


def _show_output(process: Any) -> None:
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    while chunk := process.stdout.read1():
        print(decoder.decode(chunk), end="", flush=True)
