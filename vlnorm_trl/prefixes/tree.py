"""The prefix tree of a batch's rows, and what it costs to run the model on it.

The rows `a b c` and `a b d` have six tokens, but their tree has four nodes: `a`, `b`, `c` and `d`. Every layer but
attention works on one token at a time, so it can take the nodes as one sequence. `attention.py` does the rest.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy
from numpy.typing import NDArray

Ints = NDArray[numpy.int64]

# A node keeps more for the backward pass than a token does: copies of its keys and values, and its row of the mask.
COPIES_SHARE = 1 / 8
MASK_ENTRIES_PER_TOKEN = 16_384  # a token of a 135M model keeps this many numbers, under activation checkpointing
# Attending to this many keys, for each unit of the model's width, takes as long as a token's other layers.
KEYS_PER_WIDTH = 6
MASKED_SLOWDOWN = 2  # a kernel that takes a mask, against the causal one
NARROWEST_WIDTH = 128  # below it, a layer's time is that of launching its operators


class PrefixTree(NamedTuple):
    """The nodes are numbered depth first. So node k comes before node q in some row exactly if `k <= q < ends[k]`."""

    tokens: Ints
    positions: Ints  # of each node in its rows
    ends: Ints
    paths: list[Ints]  # the nodes of each row


def build_tree(rows: Sequence[Ints]) -> PrefixTree:
    """Each row has a token at least."""
    order, shared = in_tree_order(rows)
    size = sum(map(len, rows)) - sum(shared)
    tokens, positions, ends = numpy.zeros((3, size), dtype=numpy.int64)
    paths: dict[int, Ints] = {}
    path, count = tokens[:0], 0
    for number, common in zip(order, shared, strict=True):
        row = rows[number]
        new = numpy.arange(count, count + len(row) - common)
        tokens[new], positions[new] = row[common:], numpy.arange(common, len(row))
        count += len(new)
        path = paths[number] = numpy.concatenate([path[:common], new])
        ends[path] = count
    return PrefixTree(tokens, positions, ends, [paths[number] for number in range(len(rows))])


def in_tree_order(rows: Sequence[Ints]) -> tuple[list[int], list[int]]:
    """The rows' numbers, with rows that begin alike side by side. And how many tokens each shares with the last."""
    order = sorted(range(len(rows)), key=lambda number: rows[number].tobytes())
    return order, [0, *(_common_length(rows[a], rows[b]) for a, b in pairwise(order))]


def _common_length(one: Ints, other: Ints) -> int:
    length = min(len(one), len(other))
    differs = one[:length] != other[:length]
    return int(differs.argmax()) if differs.any() else length


class Cost(NamedTuple):
    """Of one forward pass, in the better of the two layouts. The unit is a token of a padded row."""

    is_tree: bool
    time: float
    memory: float


def cost_of(rows: int, longest: int, nodes: int, model_width: int) -> Cost:
    """A tree has fewer tokens than padded rows, but its attention is slower. It pays for long prompts, not for long
    responses."""
    keys = min(nodes, 2 * longest)  # that a node's attention goes over. In a row it is half the length, on average
    keys_per_token = KEYS_PER_WIDTH * max(model_width, NARROWEST_WIDTH)
    slowdown = (1 + COPIES_SHARE + MASKED_SLOWDOWN * keys / keys_per_token) / (1 + longest / 2 / keys_per_token)
    time, memory = nodes * slowdown, nodes * (1 + COPIES_SHARE + keys / MASK_ENTRIES_PER_TOKEN)
    padded = rows * longest
    return Cost(True, time, memory) if max(time, memory) < padded else Cost(False, padded, padded)
