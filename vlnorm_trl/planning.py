"""Which rows go where: the passes of an optimizer step, evaluation batches and the order of prompts."""

from functools import lru_cache

import torch

# A pass is closed once this share of its token budget has gone to padding: a further pass is then cheaper.
PADDING_SHARE = 1 / 16


def plan_passes(
    lengths: torch.Tensor, ranks: int, token_budget: int | None = None, rows_per_pass: int = 1
) -> list[list[torch.Tensor]]:
    """Indices into `lengths`, as `plan[pass][rank]`. Every row appears once, and every rank has every pass.

    Rows of like length share a pass and are dealt out in turn, so ranks wait little for each other. A rank's share
    stays within `token_budget`, padding included, unless it is one row; without a budget it has `rows_per_pass` rows.
    Only the last pass can leave a rank without a row.
    """
    lengths, order = lengths.sort(descending=True, stable=True)
    plan, start = [], 0
    while start < len(order):
        rows = rows_per_pass
        if token_budget is not None:
            width = int(lengths[start])
            fitting = lengths[start : start + max(1, token_budget // width) * ranks]
            cheap = int(((width - fitting).cumsum(0) <= PADDING_SHARE * token_budget * ranks).sum())
            rows = -(-cheap // ranks)
        taken = order[start : start + rows * ranks]
        plan.append([taken[rank::ranks] for rank in range(ranks)])
        start += len(taken)
    return plan


def plan_evaluation(questions: int, per_batch: int, ranks: int) -> list[list[range]]:
    """Question numbers, as `plan[batch][rank]`, equally many for each rank. Those from `questions` on are padding."""
    plan = []
    for start in range(0, questions, per_batch * ranks):
        size = min(per_batch, -(-(questions - start) // ranks))
        plan.append([range(start + rank * size, start + (rank + 1) * size) for rank in range(ranks)])
    return plan


@lru_cache(maxsize=2)
def _order(size: int, seed: int, epoch: int) -> list[int]:
    return torch.randperm(size, generator=torch.Generator().manual_seed(seed * 1_000_003 + epoch)).tolist()


def prompt_indices(start: int, count: int, size: int, seed: int | None) -> list[int]:
    """A stretch of the endless stream that visits each of `size` prompts once an epoch. Unshuffled without a seed."""
    places = (divmod(position, size) for position in range(start, start + count))
    return [place if seed is None else _order(size, seed, epoch)[place] for epoch, place in places]
