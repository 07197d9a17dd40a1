import torch
from hypothesis import given
from hypothesis import strategies as st

from vlnorm_trl.update.planning import plan_micro_batches


@given(st.lists(st.integers(1, 300), max_size=80), st.integers(1, 4), st.integers(1, 2000))
def test_passes_hold_each_row_once_within_the_budget_and_balanced(lengths, ranks, budget):
    lengths = torch.tensor(lengths, dtype=torch.long)
    plan = plan_micro_batches(lengths, ranks, budget)
    assert sorted(row for shares in plan for share in shares for row in share.tolist()) == list(range(len(lengths)))
    for shares in plan:
        assert len(shares) == ranks
        assert shares is plan[-1] or all(len(share) for share in shares)
        assert all(len(share) <= 1 or len(share) * lengths[share].max() <= budget for share in shares)
        tokens = [lengths[share].sum() for share in shares]
        assert max(tokens) - min(tokens) <= lengths[shares[0]].max()


def test_short_rows_do_not_share_a_pass_with_a_long_one():
    plan = plan_micro_batches(torch.tensor([10] * 20 + [1000]), ranks=1, token_budget=4000)
    assert [len(shares[0]) for shares in plan] == [1, 20]
