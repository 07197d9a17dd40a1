import json
import operator
from fractions import Fraction

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from vlnorm_rewards import countdown_reward

OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def score(completion, nums=(1, 2, 3), target=6, **options):
    return countdown_reward(completions=[completion], nums=[nums], target=[target], **options)[0]


@pytest.mark.parametrize("name", ["countdown", "countdown_kinds"])
def test_cases(cases, name):
    cases = [json.loads(line) for line in (cases / f"{name}.jsonl").read_text().splitlines()]
    assert [score(c["completion"], c["nums"], c["target"]) for c in cases] == [c["reward"] for c in cases]


@given(st.lists(st.integers(1, 99), min_size=4, max_size=4), st.lists(st.sampled_from("+-*/"), min_size=3, max_size=3))
def test_any_expression_scores_by_its_exact_value(nums, signs):
    text, value = str(nums[0]), Fraction(nums[0])
    for sign, number in zip(signs, nums[1:], strict=True):
        text, value = f"({text} {sign} {number})", OPERATIONS[sign](value, number)
    assume(value.denominator == 1)
    answer = f"<answer>{text}</answer>"
    assert (score(answer, nums[::-1], int(value)), score(answer, nums, int(value) + 1)) == (1, 0)
    assert score(answer, [*nums, 1], int(value)) == score(answer, nums[1:], int(value)) == 0


@given(st.text() | st.text("123+-*/()= ."))
def test_no_text_raises_or_solves_the_impossible(text):
    assert score(f"<answer>{text}</answer>", target=1000) == 0


@pytest.mark.parametrize(
    "answer",
    [
        "(" * 10**5 + "1+2+3" + ")" * 10**5,
        "(" * 240 + "1+2+3" + ")" * 240,
        "1(2+3)",
        "1+2+3 = 5",
        "1+2+3=6=6",
        "1+2+٣",
        "1+2+3#",
    ],
    ids=lambda answer: answer[:12],
)
def test_malformed_answers(answer):
    assert score(f"<answer>{answer}</answer>") == 0


def test_conversations_are_read_at_the_assistants_last_message():
    right, wrong = "<answer>1*2*3</answer>", "<answer>1</answer>"
    assert score([{"role": "assistant", "content": wrong}, {"role": "assistant", "content": right}]) == 1
    assert score([{"role": "assistant", "content": [{"type": "text", "text": right}]}]) == 1
    assert score([{"role": "assistant", "content": wrong}, {"role": "tool", "content": right}]) == 0
    assert score([{"role": "assistant", "content": None}]) == score([]) == score(None) == 0


@pytest.mark.parametrize(
    ("answer", "reward"),
    [
        (r"$\left(1 + 2\right) + 3$.", 1),
        (r"\boxed{\dfrac{2}{\frac{1}{3}} = 6}", 1),
        (r"**3 \div (1 \div 2)**", 1),
        ("3/(1/2) = 3/0.5 = 6", 1),
        (r"3\frac{2}{1}", 0),
        (r"\sqrt{1} \cdot 2 \cdot 3", 0),
        ("1+2+3 = 3+4 = 6", 0),
        ("1*2+3 = 6 = 3+3", 0),
        ("6", 0),
    ],
)
def test_spellings(answer, reward):
    assert score(f"<answer>{answer}</answer>") == reward


def test_a_think_that_the_prompt_opens_must_close():
    answer = "<answer>1+2+3</answer>"
    assert [score(text, prompts=["[1, 2, 3]=6<think>"]) for text in (answer, f"</think>{answer}")] == [0, 1]


def test_format_credit():
    texts = ("<answer>1+2+3</answer>", "<answer>1+2</answer>", "<answer></answer>", "1+2+3")
    assert [score(text, format_credit=0.1) for text in texts] == [1, 0.1, 0, 0]
