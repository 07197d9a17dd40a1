import torch
from hypothesis import given
from hypothesis import strategies as st

from vlnorm_trl.planning import plan_evaluation, plan_passes, prompt_indices


@given(st.lists(st.integers(1, 300), max_size=80), st.integers(1, 4), st.integers(1, 2000))
def test_passes_hold_each_row_once_within_the_budget_and_balanced(lengths, ranks, budget):
    lengths = torch.tensor(lengths, dtype=torch.long)
    plan = plan_passes(lengths, ranks, budget)
    assert sorted(row for shares in plan for share in shares for row in share.tolist()) == list(range(len(lengths)))
    for shares in plan:
        assert len(shares) == ranks
        assert shares is plan[-1] or all(len(share) for share in shares)
        assert all(len(share) <= 1 or len(share) * lengths[share].max() <= budget for share in shares)
        tokens = [lengths[share].sum() for share in shares]
        assert max(tokens) - min(tokens) <= lengths[shares[0]].max()


def test_short_rows_do_not_share_a_pass_with_a_long_one():
    plan = plan_passes(torch.tensor([10] * 20 + [1000]), ranks=1, token_budget=4000)
    assert [len(shares[0]) for shares in plan] == [1, 20]


@given(st.integers(1, 50), st.integers(1, 9), st.integers(1, 4))
def test_evaluation_covers_each_question_once_with_even_shares(questions, per_batch, ranks):
    plan = plan_evaluation(questions, per_batch, ranks)
    numbers = [number for batch in plan for share in batch for number in share]
    assert numbers[:questions] == list(range(questions))
    assert len(numbers) - questions < ranks
    assert all(len(share) == len(batch[0]) <= per_batch for batch in plan for share in batch)


@given(st.integers(1, 30), st.integers(0, 60), st.integers(0, 2**32 - 1))
def test_prompt_stream_visits_all_before_any_again_and_resumes_anywhere(size, cut, seed):
    stream = prompt_indices(0, 2 * size + 60, size, seed)
    assert sorted(stream[:size]) == sorted(stream[size : 2 * size]) == list(range(size))
    assert prompt_indices(cut, 2 * size, size, seed) == stream[cut : cut + 2 * size]
