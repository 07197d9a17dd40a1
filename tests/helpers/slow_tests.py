"""Finds the tests that start new processes, so that nobody has to remember to mark them as slow."""

import inspect
import subprocess
from types import CodeType


def starts_processes(item):
    """Whether a test uses `subprocess` or a `Popen`: itself, in a fixture, or through the functions that those call.

    Only the code of the tests and their helpers is followed. Where the product starts the processes, as
    `vlnorm compare` does, the test needs `@pytest.mark.slow`.
    """
    tests_folder = str(item.config.rootpath / "tests")
    fixtures = [definition.func for stack in item._fixtureinfo.name2fixturedefs.values() for definition in stack]
    waiting, seen = [item.function, *fixtures], set()
    while waiting:
        function = inspect.unwrap(waiting.pop())
        if not inspect.isfunction(function) or function in seen:
            continue
        seen.add(function)
        if not function.__code__.co_filename.startswith(tests_folder):
            continue
        names = set(_global_names(function.__code__))
        used = [function.__globals__.get(name) for name in names]
        if "Popen" in names or any(value is subprocess for value in used):
            return True
        waiting += filter(inspect.isfunction, used)
    return False


def _global_names(code):
    """The names that the code looks up, with those of its inner functions and comprehensions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
