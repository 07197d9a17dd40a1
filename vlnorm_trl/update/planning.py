"""Which rows go into which pass of an optimizer step, and to which process."""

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
