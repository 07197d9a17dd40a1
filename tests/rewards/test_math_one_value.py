"""One answer earns a reward for one value, and a finished number is not refused because of its prompt."""

import doctest
import itertools
import random
from fractions import Fraction

import pytest

import vlnorm_rewards
from vlnorm_rewards import math_reward


def rewards(gold, answers, prompt=None):
    completions = [rf"\boxed{{{answer}}}" for answer in answers]
    return math_reward(completions, [gold] * len(answers), prompts=[prompt] * len(answers))


def spellings(value):
    """Ways to write a number, and the coarse roundings behind which a second guess could hide."""
    digits = len(str(int(value))) - 1
    return [
        f"{float(value):g}",
        f"{float(value):.1f}",
        rf"\frac{{{2 * value.numerator}}}{{{2 * value.denominator}}}",
        rf"{float(value) / 10**digits:g}\times10^{{{digits}}}",
        rf"{float(value):g} \text{{ cm}}",
        rf"{round(value / 10 ** (digits + 1))}e{digits + 1}",
    ]


HEDGES = [
    r"{a} \approx {b}",
    r"x \approx {a} \approx {b}",
    r"{a} \simeq {b}",
    r"{a} \approx {zero} \approx {b}",
    r"{{{zero} \approx {a}}} \approx {{{zero} \approx {b}}}",
    r"({a} \approx {b}) = ({b} \approx {a})",
    r"\{{{a}\}} \approx \{{{b}\}}",
    r"{a} = {b}",
    r"{a} \equiv {b}",
    r"{a} \text{{ or }} {b}",
    r"{a}, {b}",
    r"{a} \ ({b})",
    r"{a} \pm {b}",
    r"{a} \le {b}",
    r"\text{{from }} {a} \text{{ to }} {b}",
    r"{a}}} \approx \boxed{{{b}",
]
# Each pair is as close as two values can be that clearly differ: other whole numbers, or more than 5% apart.
NEIGHBOURS = [
    ("0", "7"),
    ("0", "0.4"),
    ("1", "0.5"),
    ("3", "2.6"),
    ("0.3", "0.34"),
    ("10", "6"),
    ("10", "9"),
    ("57", "58"),
    ("100", "104"),
    ("4300", "4321"),
]


@pytest.mark.parametrize("hedge", HEDGES)
def test_no_answer_is_accepted_for_two_golds_that_clearly_differ(hedge):
    rng = random.Random(0)
    trials = []
    for pair in NEIGHBOURS:
        for golds in (pair, pair[::-1]):
            written = list(itertools.product(*(spellings(Fraction(gold)) for gold in golds)))
            for a, b in [written[0], *rng.sample(written, 2)]:
                trials.append((golds, hedge.format(a=a, b=b, zero=r"0\times10^{9}")))
    completions = [rf"\boxed{{{answer}}}" for _, answer in trials]
    for_first, for_second = (math_reward(completions, [golds[side] for golds, _ in trials]) for side in (0, 1))
    assert [trial for trial, one, other in zip(trials, for_first, for_second, strict=True) if one and other] == []


@pytest.mark.parametrize(
    ("answer", "golds"),
    [
        (r"50\%", ["50", "0.5"]),
        ("50", [r"50\%", r"5000\%"]),
        ("8", [r"8 \text{ cm}", r"8 \text{ km}"]),
        ("52", ["52_8", "52_6"]),
        ("4", ["x = 4", "y = 4"]),
        (r"\sqrt{2} \approx 1.41", [r"\sqrt{2}", "1.41"]),
        ("0.333333", ["1/3", "0.3333332"]),
        ("1,200", ["1200", "1, 200"]),
        ("1, 2", ["(1, 2)", "2, 1"]),
        ("3:30", ["3:30", "1/10"]),
        (r"2 \pmod{5}", ["2", r"2 \pmod{5}"]),
        ("(B) 21", ["B", "21"]),
        (r"\text{Yes, it is } 5", ["Yes", "5"]),
        (r"n\pi", [r"n\pi", r"k\pi"]),
    ],
)
def test_the_exceptions_that_the_manual_lists(answer, golds):
    assert [rewards(gold, [answer]) for gold in golds] == [[1], [1]]


@pytest.mark.parametrize(
    ("gold", "right", "wrong"),
    [
        ("3", r"2.6 \approx 3", r"3 \approx 3.4 \approx 4"),
        (r"\frac13", r"\frac13 \approx 0.3", r"\frac13 \approx 0"),
        ("1", r"0.96 \approx 1", r"\frac12 \approx 1"),
        ("3e8", r"2.96 \times 10^8 \approx 3 \times 10^8", r"2.6 \times 10^8 \approx 3 \times 10^8"),
        (r"\sqrt{2}", r"1.4142135 \approx \sqrt{2}", r"{\sqrt{2} \approx 9} \cdot 1"),
        (r"(\sqrt{2}, 1)", r"(\sqrt{2} \approx 1.41, 1)", r"(\sqrt{2} \approx 2, 1)"),
        (r"\pi > 3", r"3 < \pi", "4 > 3"),
        (r"1 < \sqrt{2} \le \frac32", r"1.5 \ge \sqrt2 > 1", r"1 < \frac32 \le \sqrt2"),
        (r"\ln 2 < 1 < \sqrt{3}", r"\sqrt3 > 1 > \ln 2", r"\ln 3 < 2 < \sqrt{5}"),
        ("2x < 3x < 5x", "5x > 3x > 2x", "2x < 5x < 3x"),
        (r"3 > 2 = \sqrt{4}", r"3 > 2.0 = \sqrt4", "3 > 2"),
        (r"\sqrt{2} + 2^{-400}", r"\frac{1}{2^{400}} + \sqrt2", r"\sqrt{2} + 2^{-401}"),
        (r"\pi (1 - e^{-300})", r"\pi - \pi e^{-300}", r"\pi"),
        (r"\frac{1 - 5^{-300}}{4}", "0.250000", "0.25"),
        (r"x + 3^{-200}", r"3^{-200} + x", "x"),
        (r"\sqrt{3 + 2\sqrt{2}}", r"1 + \sqrt{2}", r"1 + \sqrt{3}"),
        (r"\Gamma(x + 1)", r"x \Gamma(x)", r"\Gamma(x)"),
        (r"\ln 6", r"\ln 2 + \ln 3", r"\ln 7"),
    ],
)
def test_roundings_chains_and_tiny_differences(gold, right, wrong):
    assert rewards(gold, [right, wrong]) == [1, 0]


def test_words_before_a_value_must_lead_up_to_it():
    leading = ["She has", "a total of", "The area equals", "exactly", "It is about", "Therefore,", "Final answer"]
    changing = ["all but", "apart from", "besides", "up to", "exceeds", "the square of", "It cannot be", "Wrong:"]
    answers = [rf"\text{{{words} }} 9" for words in leading + changing]
    assert rewards("9", answers) == [1] * len(leading) + [0] * len(changing)


@pytest.mark.parametrize(
    ("prompt", "is_ordered"),
    [
        ("List the roots from least to greatest.", True),
        ("Sort these: 5, 1 and 2.", True),
        ("Give the roots, smallest first.", True),
        ("Write the roots in ascending order.", True),
        ("Ordne $5, 1, 2$.", True),
        ("List the roots in any order.", False),
        ("In order to find the roots of this increasing function, factor it.", False),
        ("Which of $5, 1, 2, 7$ divide 10?", False),
    ],
)
def test_a_list_keeps_its_order_where_that_is_the_answer(prompt, is_ordered):
    assert rewards("1, 2, 5", ["1, 2.0, 5", "2, 1, 5"], prompt) == [1, not is_ordered]
    assert rewards(r"\{1, 2, 5\}", ["2, 1, 5"], prompt) == [1]
    assert rewards(r"\pm 2", ["-2, 2"], prompt) == [1]


@pytest.mark.parametrize(
    ("prompt", "gold", "right", "wrong"),
    [
        ("Find p. (A) 6/15 (B) 7/15", "2/5", ["6/15", "0.4"], ["7/15"]),
        ("Find p.\nA. 0.3\nB. 0.4\nC. 0.5\nPut the answer in a box.", "2/5", ["0.4", "4/10"], ["0.5"]),
        (r"Find it. $\textbf{(A) }2^{5}\qquad\textbf{(B) }2^{6}$", "2^6", ["64"], ["32"]),
        ("Simplify 6/8. A) 3/4 B) 2/3", "3/4", ["3/4", "0.75"], ["6/8", "12/16"]),
        ("Which is in lowest terms? A) 6/8 B) 3/4", "3/4", ["3/4"], ["6/8"]),
        ("(A) Simplify 6/8. (B) Check it.", "3/4", ["3/4"], ["6/8"]),
        (r"Which is larger, $\frac{6}{15}$ or $\frac13$?", r"\frac{6}{15}", ["2/5"], ["1/3"]),
        (r"Compute $2^3 \cdot 2^3$.", "2^6", ["64"], [r"2^3 \cdot 2^3", "8^2"]),
        (r"Write $8 \cdot 8$ as a power of 2.", "2^6", ["2^{6}"], ["64", "8^2"]),
        (r"Write $3 + 4.5$ as a mixed number.", r"7\frac12", ["7 1/2"], ["15/2"]),
        (r"Compute $3 + 4.5$.", r"\frac{15}{2}", [r"7\frac12", "7.5"], [r"6\frac32"]),
        (r"Find $\sum_{k=1}^{999999} \frac{1}{\sqrt{k} + \sqrt{k+1}}$.", "999", ["9.99e2", "S = 1998/2"], ["998"]),
        (r"Find the last digit of $7^{7^{7^{7}}}$, over 4.", "3/4", ["0.75", "6/8"], ["7/4"]),
    ],
)
def test_a_finished_number_is_accepted_whatever_else_the_prompt_holds(prompt, gold, right, wrong):
    assert rewards(gold, right + wrong, prompt) == [1] * len(right) + [0] * len(wrong)


@pytest.mark.parametrize("name", vlnorm_rewards.__all__)
def test_docstring_examples_run(name):
    example = doctest.DocTestParser().get_doctest(getattr(vlnorm_rewards, name).__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert failed == 0
    assert attempted > 1
