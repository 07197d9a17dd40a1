"""Between `vlnorm`, accelerate's launcher and the workers: signals get through, and no worker is left behind.

`python -m` of this file is `accelerate launch` without a traceback of its own when a worker exits.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

from .shutdown_timeout import backport_shutdown_timeout

OWNER = "VLNORM_LAUNCHER_PID"
ORPHAN_SECONDS = 15
STOPPING = threading.Event()  # this process is saving a last checkpoint


def environment_for_workers() -> dict[str, str]:
    # torch's launcher would kill its workers 30 seconds after a SIGTERM, which a step can outlast.
    return {"TORCH_ELASTIC_SHUTDOWN_TIMEOUT": "3600", **os.environ, OWNER: str(os.getpid())}


def run_launcher(command: list[str]) -> int:
    """Returns its status. It runs in a session of its own, so the workers get each request to stop once, from here."""
    process = psutil.Popen(command, env=environment_for_workers(), start_new_session=True)
    signals: list[int] = []
    workers: list[psutil.Process] = []

    def pass_on(number: int, frame: Any) -> None:
        is_second_ctrl_c = number == signal.SIGINT and number in signals
        signals.append(number)
        with suppress(psutil.Error):
            workers[:] = process.children(recursive=is_second_ctrl_c)
        at_once = is_second_ctrl_c or not workers
        for target in [*workers, process] if at_once else workers:
            with suppress(psutil.Error):
                target.send_signal(signal.SIGKILL if at_once else signal.SIGTERM)

    before = {number: signal.signal(number, pass_on) for number in (signal.SIGINT, signal.SIGTERM)}
    status = process.wait()
    while any(map(_is_alive, workers)):
        time.sleep(0.1)
    for number, handler in before.items():
        signal.signal(number, handler)
    return 128 + signals[0] if status and signals else _as_a_shell_gives_it(int(status))


def _as_a_shell_gives_it(status: int) -> int:
    """Python gives -N for a process that signal N has ended."""
    return 128 - status if status < 0 else status


def end_with_the_launcher() -> None:
    """A worker whose launcher has gone stops as on a SIGTERM, and is ended if it cannot do so soon."""
    watched = []
    with suppress(psutil.Error, ValueError):
        parent = psutil.Process(os.getppid())
        words = {os.path.basename(word) for word in parent.cmdline()[:4]}
        if (
            "TORCHELASTIC_RUN_ID" in os.environ
            or OWNER in os.environ
            or words & {"accelerate", "accelerate.commands.launch"}
        ):
            watched.append(parent)
        watched.append(psutil.Process(int(os.environ.get(OWNER, ""))))

    def watch() -> None:
        while all(map(_is_alive, watched)):
            time.sleep(0.5)
        if not STOPPING.is_set():  # or a scheduler has ended both, and keeps the time itself
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(ORPHAN_SECONDS)
            os._exit(128 + signal.SIGTERM)

    if watched:
        threading.Thread(target=watch, daemon=True).start()


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _launch() -> int:
    from accelerate.commands.launch import main
    from torch.distributed.elastic.multiprocessing import SignalException
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

    backport_shutdown_timeout()
    signal.signal(signal.SIGTERM, lambda *_: None)  # a scheduler tells the workers too, and their status counts
    try:
        main()
    except ChildFailedError as error:
        status = error.get_first_failure()[1].exitcode
    except subprocess.CalledProcessError as error:
        status = error.returncode
    except SignalException as error:
        status = -error.sigval
    else:
        return 0
    return _as_a_shell_gives_it(status)


if __name__ == "__main__":
    sys.exit(_launch())
