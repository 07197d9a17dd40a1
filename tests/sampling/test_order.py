from hypothesis import given
from hypothesis import strategies as st

from vlnorm_trl.evaluation.sets import plan_evaluation
from vlnorm_trl.sampling.rounds.prompt_order import prompt_index


def prompt_indices(start, count, size, seed):
    return [prompt_index(position, size, seed) for position in range(start, start + count)]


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
