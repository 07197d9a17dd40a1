"""Joining and cutting the padded batches that carry rollouts to the loss."""

from collections.abc import Sequence
from typing import Any

import numpy
import torch
from torch.nn.functional import pad

Row = dict[str, Any]
Batch = dict[str, torch.Tensor]

WEIGHTS = "aggregation_weights"
# Σ x_i · L_i over the generation batch: what a loss of 1 on every token adds up to.
LOSS_SCALE = "loss_scale"
# What the weights were when made, and from which lengths, so that later edits of either can be told.
MADE_WEIGHTS, WEIGHED_LENGTHS = "unedited_weights", "weighed_lengths"
# The optimizer step whose weights sampled a row, or UNKNOWN_STEP. Its first STALE_TOKENS are from older weights.
SAMPLED_AT_STEP, STALE_TOKENS = "sampled_at_step", "stale_tokens"
UNKNOWN_STEP = -1
PROMPT_KEYS = ("prompt_ids", "prompt_mask")  # (rows, P), padded on the left
COMPLETION_KEYS = (  # (rows, C), padded on the right
    "completion_ids",
    "completion_mask",
    "tool_mask",
    "old_per_token_logps",
    "ref_per_token_logps",
    "sampling_per_token_logps",
)


def loss_mask(batch: Batch) -> torch.Tensor:
    return batch["completion_mask"] * batch.get("tool_mask", 1)


def loss_lengths(batch: Batch) -> torch.Tensor:
    """L_i: the tokens of each response that carry loss."""
    return loss_mask(batch).sum(1)


def fresh_tokens(batch: Batch, step: int) -> torch.Tensor:
    """The tokens that carry loss and were sampled under the weights of optimizer step `step`."""
    mask = loss_mask(batch).bool() & (batch[SAMPLED_AT_STEP] == step)[:, None]
    if STALE_TOKENS in batch:
        mask &= torch.arange(mask.shape[1], device=mask.device) >= batch[STALE_TOKENS][:, None]
    return mask


def with_rows_masked(batch: Batch, is_masked: torch.Tensor) -> Batch:
    """The batch with no loss on these rows."""
    keep = (~is_masked)[:, None]
    return batch | {key: batch[key] * keep for key in ("completion_mask", "tool_mask") if key in batch}


def layout(batch: Batch) -> list[tuple[str, int, str]]:
    """What must be equal on all ranks before their batches can be gathered entry by entry."""
    return sorted((key, getattr(value, "ndim", -1), str(getattr(value, "dtype", ""))) for key, value in batch.items())


def used_widths(batch: Batch) -> tuple[torch.Tensor, torch.Tensor]:
    """The columns that each row's prompt and completion reach over. A mask may have holes, so this is not its sum."""
    prompts, completions = batch["prompt_mask"], batch["completion_mask"].flip(1)
    return (prompts.cumsum(1) > 0).sum(1), (completions.cumsum(1) > 0).sum(1)


def unpadded(batch: Batch) -> tuple[list[list[int]], list[list[int]]]:
    """Each row's prompt and completion, of a token at least."""
    prompts, completions = (widths.clamp(min=1).tolist() for widths in used_widths(batch))
    return (
        [ids[-width:] for ids, width in zip(batch["prompt_ids"].tolist(), prompts, strict=True)],
        [ids[:width] for ids, width in zip(batch["completion_ids"].tolist(), completions, strict=True)],
    )


def unknown_keys(batch: Batch) -> list[str]:
    """Entries whose layout is not known here, so that their rows cannot be moved."""
    return [
        key
        for key, value in batch.items()
        if key not in PROMPT_KEYS + COMPLETION_KEYS and not (torch.is_tensor(value) and value.ndim <= 1)
    ]


def concatenate(batches: Sequence[Batch]) -> Batch:
    joined = {}
    for key, first in batches[0].items():
        parts = [batch[key] for batch in batches]
        if first.ndim == 2:
            width = max(part.shape[1] for part in parts)
            gaps = [width - part.shape[1] for part in parts]
            parts = [pad(p, (gap, 0) if key in PROMPT_KEYS else (0, gap)) for p, gap in zip(parts, gaps, strict=True)]
        joined[key] = torch.cat(parts) if first.ndim else first
    return joined


def select(batch: Batch, rows: torch.Tensor, prompt_width: int, completion_width: int) -> Batch:
    """A copy of `rows`, cut to the given widths."""
    columns = {
        **dict.fromkeys(PROMPT_KEYS, slice(-prompt_width, None)),
        **dict.fromkeys(COMPLETION_KEYS, slice(completion_width)),
    }
    return {
        key: value[rows, columns[key]] if key in columns else value[rows] if value.ndim else value
        for key, value in batch.items()
    }


def round_up(width: int, multiple: int | None) -> int:
    return -(-width // (multiple or 1)) * (multiple or 1)


def has_images(row: Row) -> bool:
    if "image" in row or "images" in row:
        return True
    messages = row["prompt"] if isinstance(row.get("prompt"), list) else []
    contents = [message.get("content") for message in messages]
    parts = [part for content in contents if isinstance(content, list) for part in content]
    return any(part.get("type") != "text" for part in parts)


def to_device(values: numpy.ndarray, device: torch.device) -> torch.Tensor:
    """Without making the host wait for the device."""
    return torch.from_numpy(values).to(device, non_blocking=True)
