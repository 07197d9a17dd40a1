"""Printing for people. Model output and names stay text: no markup is read, and no control character gets through."""

import re
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vlnorm_rewards.extraction import prompt_text

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: object) -> str:
    return _CONTROL.sub("\ufffd", str(text))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for title in header:
        table.add_column(Text(printable(title)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(f"{cell:.3f}" if isinstance(cell, float) else printable(cell)) for cell in row))
    console = Console()
    (console if console.is_terminal else Console(width=200)).print(table)


def as_dialogue(sample: object) -> str:
    """A prompt or a completion as text. Messages stand under their roles."""
    if not isinstance(sample, list):
        return "" if sample is None else str(sample)  # a row has no prompt if an environment writes it
    return "\n".join(f"{message.get('role')}: {prompt_text([message])}" for message in sample)
