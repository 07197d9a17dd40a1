import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vlnorm_rewards import math_reward, uncheckable_golds


def boxed(text):
    return rf"so \boxed{{{text}}}."


def rows(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_shared_cases(shared):
    cases = rows(shared / "cases/math.jsonl")
    assert math_reward([c["completion"] for c in cases], [c["answer"] for c in cases]) == [c["reward"] for c in cases]


@pytest.mark.parametrize(
    ("gold", "right", "wrong"),
    [
        (1e-07, "10^{-7}", "10^{-8}"),
        (1e22, "10^{22}", "10^{22}+1"),
        (["0.5", "x"], r"\dfrac12", "x"),
        ("007", "7.0", "70"),
        ("12345678901234567890", "12,345,678,901,234,567,890", "12345678901234567891"),
        ("-2.5E+3", "-2500", "2500"),
        ("(1e-9, 2)", r"(10^{-9}, 2)", r"(3 \times 10^{-9}, 2)"),
        ("x = 3e-20", r"3 \cdot 10^{-20}", r"4 \cdot 10^{-20}"),
        ("2e-19 x", r"2 \times 10^{-19} x", r"7 \times 10^{-19} x"),
        (r"1 + 2^{-60}", r"\frac{2^{60}+1}{2^{60}}", r"1 + 2^{-59}"),
        (r"\frac{\pi}{10^{20}}", r"10^{-20}\pi", r"\frac{3}{10^{20}}"),
        (r"\frac{1}{3}", "0.3333333", "0.333"),
        ("0", r"\sin^2 1 + \cos^2 1 - 1", "10^{-30}"),
        ("2e", r"e \cdot 2", "2"),
        (r"3\sqrt{2}", "3√2", "3√3"),
        ("x^2 - 1", "x² − 1", "x² + 1"),
        (r"\frac{5}{4} m", r"\frac{5m}{4}", r"\frac{4m}{5}"),
        (r"\exp{2t} - 1", "e^{2t} - 1", "e^{2t - 1}"),
        (r"\text{(C)}", "(C) a parabola", "(C) or (D)"),
        (r"10\%", "0.1", "0.01"),
        ("7", "x = 7", "7, 8"),
        ("12", "$12$", "2 1"),
    ],
)
def test_kinds_of_gold(gold, right, wrong):
    assert math_reward([boxed(right), boxed(wrong)], [gold, gold]) == [1, 0]


@given(st.integers(1, 999), st.integers(-60, 60))
def test_e_notation_at_any_scale(digits, power):
    answers = [boxed(rf"{value / 10} \times 10^{{{power + 1}}}") for value in (digits, digits + 1)]
    assert math_reward(answers, [f"{digits}e{power}"] * 2) == [1, 0]


def test_answer_tags_conversations_and_format_credit():
    completions = [
        "<answer> $\\frac{14}{2}$ </answer>",
        [{"role": "assistant", "content": boxed(7)}],
        boxed(8) + "<answer>7</answer>",
        boxed(7) + r" or \boxed{8",
        "it is 7",
        None,
    ]
    assert math_reward(completions, ["7"] * 6, format_credit=0.1) == [1, 1, 0.1, 0, 0, 0]


def test_model_output_is_never_run(tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path}/ran').touch()"
    texts = [
        boxed(code),
        boxed(rf"\text{{{code}}}"),
        f"<answer>{code}</answer>",
        r"\boxed{" * 10**5,
        boxed("9" * 10**6),
    ]
    assert math_reward(texts, ["7"] * 5) == [0] * 5
    assert not (tmp_path / "ran").exists()


def test_bad_golds():
    assert uncheckable_golds(["7", r"\frac{", "x+1", "$$"]) == [1, 3]
    with pytest.raises(ValueError, match="gold answer is missing"):
        math_reward([boxed(7)], [None])
    with pytest.raises(ValueError, match="one entry for each"):
        math_reward([boxed(7)], "7")


def test_each_math500_gold_is_accepted_against_itself(shared):
    golds = [row["answer"] for row in rows(shared / "data/math/math500.jsonl")]
    assert math_reward([boxed(gold) for gold in golds], golds) == [1] * 500
    assert uncheckable_golds(golds) == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("math500_llama-3.1-8b-instruct", {74, 81, 102, 169, 212, 296, 307, 313}),
        (
            "minerva_qwen2.5-math-7b-instruct",
            {1, 10, 43, 50, 63, 72, 81, 125, 129, 135, 171, 175, 194, 197, 198, 223, 224, 232, 252, 265},
        ),
    ],
)
def test_disagreements_with_the_labels_are_those_that_the_docs_explain(shared, name, expected):
    labelled = rows(shared / f"data/completions/{name}.jsonl")
    rewards = math_reward([row["code"][0] for row in labelled], [row["gt"] for row in labelled])
    assert {row["idx"] for row, reward in zip(labelled, rewards, strict=True) if reward != row["score"][0]} == expected
