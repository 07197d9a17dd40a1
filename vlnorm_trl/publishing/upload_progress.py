"""Showing how many bytes of an upload have been sent, on a terminal and in a log file."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from huggingface_hub import constants, utils

from ..stages import Stage, say, stage
from ..trl_internals.patching import shadowed


@contextmanager
def showing_progress(files: list[Path]) -> Iterator[None]:
    """For a block in which the Hub's client uploads `files`. It has two ways to send them, Xet and Git LFS."""
    name, total = f"Uploading {len(files)} files", sum(file.stat().st_size for file in files)
    if find_spec("hf_xet") and not constants.HF_HUB_DISABLE_XET:
        # Only the client can count these bytes. It draws a bar on a terminal, and elsewhere logs at this level.
        logging.getLogger("huggingface_hub._upload_pipeline").setLevel(logging.INFO)
        say(f"{name}, {total / 1e6:,.1f} MB ...")
        yield
        return
    with stage(name, total, "bytes") as upload, shadowed(utils, tqdm_stream_file=partial(_open_counting, upload)):
        yield
        upload.done = total  # with the small files, and those that the Hub had already


@contextmanager
def _open_counting(upload: Stage, path: str | Path) -> Iterator[Any]:
    """In place of the client's own function, whose bars show only on a terminal."""
    with open(path, "rb") as file:
        read = file.read

        def counting_read(size: int | None = -1) -> bytes:
            data = read(size)
            upload.done += len(data)
            return data

        with shadowed(file, read=counting_read):
            yield file
