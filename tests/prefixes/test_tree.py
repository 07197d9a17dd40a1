"""The prefix tree, and the micro-batches that are planned for it."""

from functools import partial

import numpy
import torch
from hypothesis import given
from hypothesis import strategies as st

from vlnorm_trl.prefixes.tree import build_tree, cost_of
from vlnorm_trl.update.planning import plan_micro_batches, plan_with_prefixes

ROWS = st.lists(st.lists(st.sampled_from([0, 1, 256]), min_size=1, max_size=7), min_size=1, max_size=9)
COST = partial(cost_of, model_width=1024)


def prefixes(rows):
    return {tuple(row[:end]) for row in rows for end in range(1, len(row) + 1)}


@given(ROWS)
def test_each_distinct_prefix_is_one_node_that_sees_its_own_beginning(rows):
    tree = build_tree([numpy.array(row) for row in rows])
    assert len(tree.tokens) == len(prefixes(rows))
    for row, path in zip(rows, tree.paths, strict=True):
        assert (tree.tokens[path].tolist(), tree.positions[path].tolist()) == (row, list(range(len(row))))
        for place, node in enumerate(path):
            assert [k for k, end in enumerate(tree.ends) if k <= node < end] == path[: place + 1].tolist()


@given(
    st.integers(0, 300),
    st.lists(st.tuples(st.integers(1, 200), st.lists(st.integers(1, 60), min_size=1, max_size=6)), max_size=8),
    st.integers(1, 4),
    st.integers(1, 4000),
)
def test_a_plan_holds_each_row_once_and_needs_no_more_memory_than_without_sharing(system, groups, ranks, budget):
    prompts = [[7] * system + [100 + n] * size for n, (size, responses) in enumerate(groups) for _ in responses]
    responses = [length for _, lengths in groups for length in lengths]
    rows = [prompt + [1000 + n] * length for n, (prompt, length) in enumerate(zip(prompts, responses, strict=True))]
    lengths = torch.tensor(list(map(len, rows)), dtype=torch.long)
    plan = plan_with_prefixes([numpy.array(prompt) for prompt in prompts], lengths, ranks, budget, COST)
    shares = [share.tolist() for by_rank in plan for share in by_rank]
    assert sorted(row for share in shares for row in share) == list(range(len(rows)))
    assert all(len(by_rank) == ranks for by_rank in plan)
    unshared = [len(first) * lengths[first].max() for first, *_ in plan_micro_batches(lengths, ranks, budget)]
    for share in (share for share in shares if len(share) > 1):
        nodes = len(build_tree([numpy.array(rows[row]) for row in share]).tokens)
        assert COST(len(share), int(lengths[share].max()), nodes).memory <= max(unshared)


def test_groups_stay_together_and_are_spread_over_the_ranks():
    prompts = [numpy.full(200, row % 4) for row in range(32)]  # shuffled, as TRL hands them over
    plan = plan_with_prefixes(prompts, torch.full((32,), 205), ranks=2, token_budget=8 * 205, cost=COST)
    assert [[sorted({int(row) % 4 for row in share}) for share in by_rank] for by_rank in plan] == [[[0, 1], [2, 3]]]


def test_long_responses_keep_the_plan_by_length():
    prompts, lengths = [numpy.full(60, row % 4) for row in range(32)], torch.arange(32) * 90 + 200
    plan = plan_with_prefixes(prompts, lengths, 1, 8 * 3000, COST)
    assert [a.tolist() for (a,) in plan] == [a.tolist() for (a,) in plan_micro_batches(lengths, 1, 8 * 3000)]
