import doctest
import itertools

import formula
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vlnorm_trl import aggregation_weights

lengths = st.lists(st.integers(1, 8192), min_size=1, max_size=40)
alphas = st.floats(0, 1)


@given(lengths, alphas, st.integers(1, 10_000), st.integers(1, 100))
def test_vl_norm_weights_sum_to_one_over_m(lengths, alpha, m, floor):
    assert aggregation_weights(lengths, "vl_norm", alpha, m, min_length=floor).sum() == pytest.approx(1 / m, rel=1e-5)


@given(lengths)
def test_alpha_zero_is_dr_grpo(lengths):
    lengths = [*lengths, 0]
    torch.testing.assert_close(
        aggregation_weights(lengths, alpha=0), aggregation_weights(lengths, "dr_grpo"), rtol=1e-6, atol=0
    )


@given(lengths, alphas, alphas)
def test_papers_order_of_coefficients_of_variation(lengths, one, other):
    lengths = torch.tensor(lengths, dtype=torch.float64)

    def cv(mode, alpha=1.0):
        x = aggregation_weights(lengths, mode, alpha)
        return float((x.square() * lengths).sum().sqrt() / x.sum())

    assert cv("grpo") == pytest.approx(cv("vl_norm"))
    assert cv("dapo") == pytest.approx(cv("dr_grpo"))
    rising = [cv("grpo"), cv("vl_norm", max(one, other)), cv("vl_norm", min(one, other)), cv("dapo")]
    assert all(low <= high * (1 + 1e-9) for low, high in itertools.pairwise(rising))


@given(
    st.lists(st.integers(0, 50), min_size=1, max_size=20),
    st.sampled_from(["vl_norm", "grpo", "dapo", "dr_grpo"]),
    alphas,
)
def test_matches_the_formula_with_masked_responses(lengths, mode, alpha):
    expected = formula.weights(lengths, mode, alpha, vl_min_length=3, vl_max_length=64)
    assert aggregation_weights(lengths, mode, alpha, 64, min_length=3).tolist() == pytest.approx(expected, rel=1e-5)


@st.composite
def grouped_batches(draw):
    """The group size, then each response's length and advantage."""
    size = draw(st.integers(1, 6))
    count = size * draw(st.integers(1, 4))
    lengths = draw(st.lists(st.integers(0, 9), min_size=count, max_size=count))
    advantages = draw(st.lists(st.sampled_from([-2.0, -0.25, 0.0, 0.5, 1.0]), min_size=count, max_size=count))
    return size, lengths, advantages


def gradient_of_token_means(size, lengths, advantages, split_by_sign):
    """Writes the loss as means over tokens, with no weights, and differentiates it by each response's first token."""
    token_losses = [torch.zeros(length, dtype=torch.float64, requires_grad=True) for length in lengths]
    loss = torch.zeros((), dtype=torch.float64, requires_grad=True)
    for start in range(0, len(lengths), size):
        members = [i for i in range(start, start + size) if lengths[i]]
        if split_by_sign:
            sides = [
                [i for i in members if advantages[i] > 0],
                [i for i in members if advantages[i] == 0],
                [i for i in members if advantages[i] < 0],
            ]
            shares = [len(side) / size for side in sides]
        else:
            sides, shares = [members], [1]
        for side, share in zip(sides, shares, strict=True):
            if side:
                loss = loss + share * torch.cat([token_losses[i] for i in side]).mean()
    (loss / (len(lengths) // size)).backward()
    return [float(tokens.grad[0]) if len(tokens) else 0.0 for tokens in token_losses]


@given(grouped_batches(), st.sampled_from(["prompt_mean", "balanced"]))
def test_group_modes_give_the_gradient_of_their_token_means(batch, mode):
    size, lengths, advantages = batch
    expected = gradient_of_token_means(size, lengths, advantages, split_by_sign=mode == "balanced")
    weights = aggregation_weights(lengths, mode, group_size=size, advantages=advantages)
    assert weights.tolist() == pytest.approx(expected, rel=1e-5)


@given(st.lists(st.tuples(st.integers(1, 8192), st.booleans()), min_size=2, max_size=16))
def test_balanced_pushes_up_as_much_as_it_pushes_down(group):
    """With binary rewards, whatever the lengths. A plain token mean favours the side with the longer responses."""
    lengths, rewards = torch.tensor(group, dtype=torch.float64).T
    advantages = rewards - rewards.mean()
    weights = aggregation_weights(lengths, "balanced", group_size=len(group), advantages=advantages)
    assert float((weights * lengths * advantages).sum()) == pytest.approx(0, abs=1e-12)
    assert float((weights * lengths).sum()) == pytest.approx(1)


def test_balanced_with_a_zero_advantage_and_a_masked_response():
    weights = aggregation_weights([2, 6, 5, 0, 10], "balanced", group_size=5, advantages=[1, 2, 0, -1, -2])
    assert weights.tolist() == pytest.approx([2 / 5 / 8, 2 / 5 / 8, 1 / 5 / 5, 0, 1 / 5 / 10])


def test_per_token_advantages_take_the_side_of_their_sum():
    per_token = torch.tensor([[-1.0, 3.0, 0.0], [1.0, 0.0, 0.0], [1.0, -1.0, -1.0]], requires_grad=True)
    weights = aggregation_weights([2, 1, 3], "balanced", group_size=3, advantages=per_token)
    assert weights.tolist() == pytest.approx([2 / 3 / 3, 2 / 3 / 3, 1 / 3 / 3])
    assert not weights.requires_grad


def test_docstring_example_runs():
    example = doctest.DocTestParser().get_doctest(aggregation_weights.__doc__, {}, "example", None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted) == (0, 3)


def test_half_precision_lengths_give_float32_weights():
    weights = aggregation_weights(torch.tensor([1, 4096], dtype=torch.float16), max_length=8192)
    assert weights.tolist() == pytest.approx([4096 / 4097 / 8192, 1 / 4097 / 8192], rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"lengths": [1], "mode": "vlnorm"}, "`vl_norm`"),
        ({"lengths": [1], "alpha": 1.5}, "alpha"),
        ({"lengths": [1], "alpha": float("nan")}, "alpha"),
        ({"lengths": [-1]}, "lengths"),
        ({"lengths": [[1]]}, "lengths"),
        ({"lengths": [1, 2, 3], "group_size": 2}, "groups of 2"),
        ({"lengths": [1], "max_length": None}, "needs `max_length`"),
        ({"lengths": [1], "mode": "prompt_mean"}, "needs `group_size`"),
        ({"lengths": [1], "mode": "balanced", "advantages": [1]}, "needs `group_size`"),
        ({"lengths": [1], "mode": "balanced", "group_size": 1}, "needs `advantages`"),
        ({"lengths": [1], "mode": "balanced", "group_size": 1, "advantages": [1, 2]}, "there are 1 responses"),
        ({"lengths": [1], "mode": "balanced", "group_size": 1, "advantages": [float("nan")]}, "finite"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        aggregation_weights(**arguments)
