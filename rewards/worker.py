"""A worker process: one JSON `[gold, answer, prompt]` a line in, one `true`, `false` or `null` a line out.

An answer of `null` asks whether the gold can be read. The worker ends when its input closes.
"""

import contextlib
import json
import logging
import signal
import sys


def main(seconds: float, memory_bytes: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # these are for the parent, which may finish its step first
        signal.signal(number, signal.SIG_IGN)
    logging.disable(logging.WARNING)
    replies, sys.stdout = sys.stdout, sys.stderr

    from .comparing import answers, rewriting, values

    values.same_value("x+x", "2x")  # loads the parser before the first timed check
    with contextlib.suppress(ImportError, ValueError):  # Windows and macOS do not take this limit
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (memory_bytes, memory_bytes))
    print("ready", file=replies, flush=True)

    for gold, answer, prompt in map(json.loads, sys.stdin):
        _end_after_cpu_time(seconds)
        verdict = None
        with contextlib.suppress(RecursionError, MemoryError):  # past a limit
            verdict = answers.is_readable(gold) if answer is None else rewriting.is_right(gold, answer, prompt)
        _end_after_cpu_time(0)
        print(json.dumps(verdict), file=replies, flush=True)


def _end_after_cpu_time(seconds: float) -> None:
    """0 lifts the limit. An unhandled signal ends the process even inside C code, and even if the parent was killed."""
    if hasattr(signal, "SIGPROF"):
        signal.signal(signal.SIGPROF, signal.SIG_DFL)  # a parent's profiler may have ignored or blocked it
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
        signal.setitimer(signal.ITIMER_PROF, seconds)


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
