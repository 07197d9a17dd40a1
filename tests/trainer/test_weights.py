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
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        aggregation_weights(**arguments)
