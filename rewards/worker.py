"""A worker process: one JSON `[gold, answer]` a line in, one `true`, `false` or `null` a line out.

An answer of `null` asks whether the gold can be read. The worker ends when its input closes.
"""

import contextlib
import json
import logging
import signal
import sys


def main(seconds: float, memory_bytes: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    logging.disable(logging.WARNING)
    replies, sys.stdout = sys.stdout, sys.stderr

    from . import comparison, symbolic

    symbolic.use_relative_tolerance()
    symbolic.are_equal("x+x", "2x")  # loads the parser before the first timed check
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError):  # macOS does not take this limit
            resource.setrlimit(resource.RLIMIT_AS, (memory_bytes, memory_bytes))
    print("ready", file=replies, flush=True)

    for line in sys.stdin:
        gold, answer = json.loads(line)
        _end_after(seconds + 1)
        try:
            verdict = comparison.is_readable(gold) if answer is None else comparison.are_equal(gold, answer)
        except (RecursionError, MemoryError):
            verdict = None  # past a limit
        _end_after(0)
        print(json.dumps(verdict), file=replies, flush=True)


def _end_after(seconds: float) -> None:
    """An unhandled alarm ends the process even inside C code, and even if the parent was killed."""
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_REAL, seconds)


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
