"""Keeping the completions that `log_completions` writes for training apart from those for evaluation."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

Table = dict[str, Any]  # a container for each column


class CompletionLogs:
    """TRL has one table for both. An evaluation would push the step's responses out of it, and overwrite their file."""

    def __init__(self) -> None:
        self.start({})

    def start(self, table: Table) -> None:
        self._training, self._evaluation = table, _emptied(table)

    def table(self, of_evaluation: bool) -> Table:
        wanted, other = (self._evaluation, self._training) if of_evaluation else (self._training, self._evaluation)
        # A subclass adds its own column once, to whichever table is in use at that moment.
        wanted |= _emptied({name: other[name] for name in other.keys() - wanted.keys()})
        return wanted

    def clear_evaluation(self) -> None:
        self._evaluation = _emptied(self._evaluation)

    @contextmanager
    def discarding(self) -> Iterator[None]:
        """What is logged in the block goes into neither table."""
        kept = self._training, self._evaluation
        self._training, self._evaluation = map(_emptied, kept)
        try:
            yield
        finally:
            self._training, self._evaluation = kept


def _emptied(table: Table) -> Table:
    columns = {name: copy.copy(column) for name, column in table.items()}
    for column in columns.values():
        if hasattr(column, "clear"):
            column.clear()
    return columns
