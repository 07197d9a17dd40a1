import pytest

from vlnorm_rewards import label_metrics, label_reward


@pytest.mark.parametrize(
    ("completion", "answer", "reward"),
    [
        ("weather", "weather", 1),
        (" Weather.\n", "WEATHER", 1),
        ([{"role": "assistant", "content": "b"}], "B", 1),
        ("3.", 3.0, 1),
        ("true", True, 1),
        ("not  spam", "Not spam", 1),
        ("<think>music or weather?</think>\nweather", "weather", 1),
        ("<think>weather", "weather", 0),
        ("not spam", "spam", 0),
        ("weather or music", "weather", 0),
        ("weather\nmusic", "weather", 0),
        ("A, B", "A", 0),
        ("weatherman", "weather", 0),
        ("C", "C++", 0),
        ("", "A", 0),
    ],
)
def test_only_the_right_label_earns_a_reward(completion, answer, reward):
    assert label_reward([completion], answer=[answer], other=[0]) == [reward]


@pytest.mark.parametrize("answer", [None, "", ["A", "B"], float("nan")])
def test_an_answer_that_is_no_label_is_refused(answer):
    with pytest.raises(ValueError, match="one label"):
        label_reward([""], answer=[answer])


def test_macro_f1():
    # a: precision 1/2 and recall 1/3. b: precision 1/2 and recall 1. c: never given.
    metrics = label_metrics(["a", "b", "huh", "B.", "a"], answer=["a", "a", "a", "b", "c"])
    assert metrics["macro_f1"] == pytest.approx((2 / 5 + 2 / 3 + 0) / 3)
