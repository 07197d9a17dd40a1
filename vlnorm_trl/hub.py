"""What goes with a model to the Hub: the token check, the card's section on the run, and the retry command."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from huggingface_hub import get_token

from .errors import InputError
from .history import evaluations, headline_keys
from .run_folder import RECIPE_FILE


def check_token(token: str | None) -> None:
    if not (token or get_token()):
        raise InputError(
            "Pushing to the Hub needs a token. Run `hf auth login` or set HF_TOKEN, or turn off push_to_hub."
        )


def retry_command(repo_id: str, folder: str, private: bool | None, revision: str | None) -> str:
    options = ["--exclude", "checkpoint-*", "--exclude", "_*"]
    options += ["--private"] * bool(private) + (["--revision", revision] if revision else [])
    return shlex.join(["hf", "upload", repo_id, folder, ".", *options])


def card_section(settings: Mapping[str, Any], history: Sequence[Mapping[str, Any]], run: Path) -> str:
    """Markdown with the aggregation's settings, each evaluation's scores and the recipe."""
    lines = ["## Loss aggregation", "", "| setting | value |", "|---|---|"]
    lines += [f"| {name} | {value} |" for name, value in settings.items()]
    if scored := evaluations(history):
        keys = headline_keys(scored[-1])
        lines += ["", "## Scores", "", f"| step | {' | '.join(keys)} |", "|---" * (len(keys) + 1) + "|"]
        for entry in scored:
            lines.append(f"| {entry['step']} | {' | '.join(f'{entry[k]:.3f}' if k in entry else '' for k in keys)} |")
    if (run / RECIPE_FILE).exists():
        lines += ["", "## Recipe", "", "````yaml", (run / RECIPE_FILE).read_text(encoding="utf-8").rstrip(), "````"]
    return "\n".join(lines) + "\n"
