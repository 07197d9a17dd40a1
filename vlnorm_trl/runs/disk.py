"""Whether checkpoints fit on the disk, and what to say when one did not."""

import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from safetensors import SafetensorError

from ..config import VLNormGRPOConfig
from ..errors import RunError, first_line
from . import run_folder

OPTIMIZER_BYTES, MASTER_BYTES = 8, 4  # for each trained weight: Adam's two moments, and DeepSpeed's float32 copy


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(next(path for path in (folder, *folder.absolute().parents) if path.exists())).free


def shortage(model: torch.nn.Module, args: VLNormGRPOConfig, saves: int, run: Path) -> str | None:
    """A warning, if what the run holds at once will not fit. An old checkpoint goes only once the next is complete."""
    trained = [(getattr(p, "ds_numel", p.numel()), p.element_size()) for p in model.parameters() if p.requires_grad]
    weights = sum(count * size for count, size in trained)
    state = 0 if args.save_only_model else OPTIMIZER_BYTES + (MASTER_BYTES if args.deepspeed_plugin else 0)
    copies = 2 if args.sync_ref_model and not args.save_only_model else 1  # the reference model is stored too
    each = copies * weights + state * sum(count for count, _ in trained)
    still_to_come = (args.save_total_limit or math.inf) + 1 - len(run_folder.checkpoints(run))
    held = max(1, min(saves, still_to_come))
    needed, free = held * each + weights, free_bytes(run)
    if not saves or needed <= free:
        return None
    return (
        f"The checkpoints will not fit: {held} of about {each / 1e9:.3g} GB and the final model need "
        f"{needed / 1e9:.3g} GB, and the disk of {run} has {free / 1e9:.3g} GB free. Make space, or lower "
        "`save_total_limit`."
    )


@contextmanager
def saving(what: str, run: Path, can_resume: bool = True) -> Iterator[None]:
    """torch reports a full disk with no error number, so the disk is asked."""
    try:
        yield
    except (OSError, RuntimeError, SafetensorError) as error:
        if isinstance(error, RunError):
            raise
        cause = first_line(error)
        try:
            with tempfile.TemporaryFile(dir=run, buffering=0) as probe:
                probe.write(bytes(2**20))
                probe.write(bytes(2**20))
        except OSError as refusal:
            cause = f"{refusal.strerror} ({cause})"
        last = run_folder.last_complete_checkpoint(run)
        kept = f"The last complete checkpoint is {last}" if last else "There is no complete checkpoint yet"
        advice = f" {kept}. Once that is fixed, go on with `--resume_from_checkpoint true`." if can_resume else ""
        space = f"Its disk has {free_bytes(run) / 1e9:.3g} GB of space left."
        raise RunError(f"Saving {what} failed: {cause}\n{space}{advice}") from error
