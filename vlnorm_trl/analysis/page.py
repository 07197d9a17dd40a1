"""A report: its findings and a table in the terminal, and in a folder its numbers, PNGs and a self-contained page."""

import base64
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ..errors import InputError
from ..runs.console import print_table, printable
from ..runs.run_folder import write_atomically

PAGE_FILE = "report.html"
PRINTED_CHARACTERS = 300  # of each text in an example


@dataclass
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclass
class Example:
    title: str
    texts: dict[str, str]  # by label


@dataclass
class Report:
    kind: str  # names the JSON file
    title: str
    findings: list[str]
    tables: list[Table]
    figures: dict[str, tuple[Figure, str]]  # by file name, with captions
    numbers: dict[str, Any]
    printed_tables: int = 1
    examples: dict[str, list[Example]] = field(default_factory=dict)  # by heading; the first of each is also printed
    alerts: list[str] = field(default_factory=list)  # shown before all else


def check_folder(folder: Path, kind: str) -> None:
    if folder.is_file() or ((folder / PAGE_FILE).exists() and not (folder / f"{kind}.json").exists()):
        raise InputError(f"{folder} is a file, or holds a {PAGE_FILE} of another kind. Choose another `--output_dir`.")


def publish(report: Report, folder: Path) -> None:
    write_atomically(folder / f"{report.kind}.json", json.dumps(_finite(report.numbers), indent=2, allow_nan=False))
    images = []
    for name, (figure, caption) in report.figures.items():
        figure.savefig(folder / f"{name}.png", dpi=110)
        images.append((base64.b64encode((folder / f"{name}.png").read_bytes()).decode(), caption))
    template = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template).render(report=report, images=images)
    write_atomically(
        folder / PAGE_FILE, printable(page).encode(errors="replace").decode()
    )  # a response can hold anything

    print(printable("\n".join([*report.alerts, *report.findings]) + "\n" * (report.printed_tables > 1)))
    for table in report.tables[: report.printed_tables]:
        if report.printed_tables > 1:
            print(printable(f"{table.title}:"))
        print_table(table.header, table.rows)
    for heading, examples in report.examples.items():
        for example in examples[:1]:
            texts = (f"  {label}: {_shortened(text)}" for label, text in example.texts.items())
            print(printable("\n".join([f"{heading}. {example.title}", *texts, ""])))
    print(printable(f"The report is {folder / PAGE_FILE}."))


def _shortened(text: str) -> str:
    """On one line. Both ends stay, since the answer stands at the end."""
    text, half = " ".join(text.split()), PRINTED_CHARACTERS // 2
    return text if len(text) <= PRINTED_CHARACTERS else f"{text[:half]} … {text[-half:]}"


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
