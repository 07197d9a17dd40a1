"""Which rows go into which micro-batch of an optimizer step, and to which rank."""

from collections.abc import Callable, Sequence
from itertools import accumulate

import torch

from ..prefixes.tree import Cost, Ints, in_tree_order

Plan = list[list[torch.Tensor]]  # the numbers of the rows, as `plan[micro_batch][rank]`

# A micro-batch is closed once this share of its token budget has gone to padding. A further one is then cheaper.
PADDING_SHARE = 1 / 16
BALANCING_ROUNDS = 8  # each halves the doubt about the least budget that needs no further micro-batch


def plan_micro_batches(
    lengths: torch.Tensor, ranks: int, token_budget: int | None = None, rows_per_micro_batch: int = 1
) -> Plan:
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


def plan_with_prefixes(
    prompts: Sequence[Ints], lengths: torch.Tensor, ranks: int, token_budget: int, cost: Callable[[int, int, int], Cost]
) -> Plan:
    """Like `plan_micro_batches`, but rows whose prompts begin alike stay together, if that takes less time.

    A prefix then counts once, and no micro-batch is larger than the largest without sharing. So a step that fits in
    memory without it still fits. `cost` takes a micro-batch's rows, longest row and distinct tokens.
    """
    by_length = plan_micro_batches(lengths, ranks, token_budget)
    if not prompts:
        return by_length
    sizes_by_length = [len(first) * int(lengths[first[0]]) for first, *_ in by_length]
    rows = _RowsInTreeOrder(prompts, lengths.tolist(), cost)
    shares = rows.cut(max(sizes_by_length))
    if ranks > 1:  # all ranks take part in each micro-batch, so the rows are spread over as many as there must be
        room, too_small, enough = -(-len(shares) // ranks) * ranks, 0.0, float(max(sizes_by_length))
        for _ in range(BALANCING_ROUNDS):
            budget = (too_small + enough) / 2
            if len(smaller := rows.cut(budget)) <= room:
                shares, enough = smaller, budget
            else:
                too_small = budget
    shares.sort(key=lambda share: -rows.cost(share).time)
    # A micro-batch takes as long as its first share, which is its largest.
    time = sum(rows.cost(share).time for share in shares[::ranks])
    if time >= sum(sizes_by_length):
        return by_length
    shares += [range(0)] * (-len(shares) % ranks)
    numbers = [torch.tensor(rows.order[share.start : share.stop], dtype=torch.long) for share in shares]
    return [numbers[start : start + ranks] for start in range(0, len(numbers), ranks)]


class _RowsInTreeOrder:
    """A share is a range of these rows. Responses that begin alike save a little more than is counted here."""

    def __init__(self, prompts: Sequence[Ints], lengths: list[int], cost: Callable[[int, int, int], Cost]) -> None:
        self.order, self._shared = in_tree_order(prompts)
        self._cost = cost
        self._lengths = [lengths[number] for number in self.order]
        self._nodes_before = [0, *accumulate(n - shared for n, shared in zip(self._lengths, self._shared, strict=True))]
        starts = [place for place, number in enumerate(self.order) if self._shared[place] < len(prompts[number])]
        self._groups = list(map(range, starts, [*starts[1:], len(prompts)]))

    def cost(self, share: range) -> Cost:
        nodes = self._nodes_before[share.stop] - self._nodes_before[share.start] + self._shared[share.start]
        return self._cost(len(share), max(self._lengths[share.start : share.stop]), nodes)

    def cut(self, budget: float) -> list[range]:
        """Fill one share after another. A group is split only if it does not fit into a share of its own."""
        shares: list[range] = []
        for group in self._groups:
            fits = self.cost(group).memory <= budget
            for piece in [group] if fits else [range(place, place + 1) for place in group]:
                if shares and self.cost(joined := range(shares[-1].start, piece.stop)).memory <= budget:
                    shares[-1] = joined
                else:
                    shares.append(piece)
        return shares
