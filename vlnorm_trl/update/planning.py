"""Which rows go into which micro-batch of an optimizer step, and to which rank."""

import torch

# A micro-batch is closed once this share of its token budget has gone to padding. A further one is then cheaper.
PADDING_SHARE = 1 / 16


def plan_micro_batches(
    lengths: torch.Tensor, ranks: int, token_budget: int | None = None, rows_per_micro_batch: int = 1
) -> list[list[torch.Tensor]]:
    """Indices into `lengths`, as `plan[micro_batch][rank]`. Every row appears once.

    Rows of like length share a micro-batch and are dealt out in turn, so ranks wait little for each other. A rank's
    share stays within `token_budget`, padding included, unless it is one row. Without a budget it has
    `rows_per_micro_batch` rows. Only the last micro-batch can leave a rank without a row.
    """
    lengths, order = lengths.sort(descending=True, stable=True)
    plan, start = [], 0
    while start < len(order):
        rows = rows_per_micro_batch
        if token_budget is not None:
            width = int(lengths[start])
            fitting = lengths[start : start + max(1, token_budget // width) * ranks]
            cheap = int(((width - fitting).cumsum(0) <= PADDING_SHARE * token_budget * ranks).sum())
            rows = -(-cheap // ranks)
        taken = order[start : start + rows * ranks]
        plan.append([taken[rank::ranks] for rank in range(ranks)])
        start += len(taken)
    return plan
