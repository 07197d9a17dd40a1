import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vlnorm_rewards import math_reward, uncheckable_golds


def boxed(text):
    return rf"so \boxed{{{text}}}."


def rows(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("name", ["math", "math_kinds", "math_finished", "math_hedges"])
def test_cases(cases, name):
    listed = rows(cases / f"{name}.jsonl")
    completions, golds, prompts = ([case.get(key) for case in listed] for key in ("completion", "answer", "prompt"))
    rewards = math_reward(completions, golds, prompts=prompts)
    assert [case for case, reward in zip(listed, rewards, strict=True) if reward != case["reward"]] == []


@pytest.mark.parametrize(
    ("gold", "right", "wrong"),
    [
        (1e-07, "10^{-7}", "10^{-8}"),
        (1e22, "10^{22}", "10^{22}+1"),
        (["0.5", "x"], r"\dfrac12", "x"),
        ("007", "7.0", "70"),
        ("f(n) = 1", r"f(n) = 1 \text{ for all positive integers } n", r"f(n) = 1 \text{ for odd } n"),
        ("f(x) = 2x", r"f(x) = 2x \text{ for every } x", r"f(x) = 2x \text{ for some } x"),
        (r"k\pi", r"k\pi \text{ for some integer } k", r"k\pi \text{ for } k \in \mathbb{N}"),
        ("5", r"5 \text{ dollars for adults}", r"5 \text{ when even}"),
        ("a_n = 2n + 1", "a_k = 2k + 1", "a_k = 2n + 1"),
        ("f(x) = cx", "f(x) = kx", "f(x) = kx + 1"),
        ("12345678901234567890", "12,345,678,901,234,567,890", "12345678901234567891"),
        ("-2.5E+3", "-2500", "2500"),
        ("(1e-9, 2)", r"(10^{-9}, 2)", r"(3 \times 10^{-9}, 2)"),
        ("x = 3e-20", r"3 \cdot 10^{-20}", r"4 \cdot 10^{-20}"),
        ("2e-19 x", r"2 \times 10^{-19} x", r"7 \times 10^{-19} x"),
        (r"1 + 2^{-60}", r"\frac{2^{60}+1}{2^{60}}", r"1 + 2^{-59}"),
        (r"\frac{\pi}{10^{20}}", r"10^{-20}\pi", r"\frac{3}{10^{20}}"),
        (r"\frac{1}{3}", "0.3333333", "0.333"),
        ("0", r"\sqrt{8} - 2\sqrt{2} = 0", "10^{-30}"),
        ("2e", r"e \cdot 2", "2"),
        (r"3\sqrt{2}", "3√2", "3√3"),
        ("x^2 - 1", "x² − 1", "x² + 1"),
        (r"\frac{5}{4} m", r"\frac{5m}{4}", r"\frac{4m}{5}"),
        (r"\exp{2t} - 1", "e^{2t} - 1", "e^{2t - 1}"),
        (r"\text{(C)}", "(C) a parabola", "(C) or (D)"),
        (r"10\%", "0.1", "0.01"),
        ("7", "x = 7", "7, 8"),
        ("12", "$12$", "2 1"),
        ("2", r"\text{2}", "2 1"),
        ("８４", "84", "48"),
        ("28", "(4)(7) = 28", "4 7"),
        ("120", r"2 \cdot 60 = 120", "5!"),
        ("10", r"\binom{5}{2} = 10", r"\binom{5}{2}"),
        ("2", r"17 \bmod 5 = 2", r"17 \bmod 5"),
        ("3", r"\log_2 8 = 3", r"\log_2 8"),
        ("3", r"\lfloor \pi \rfloor = 3", r"\lfloor \pi \rfloor"),
        ("12", r"\operatorname{lcm}(4, 6) = 12", r"\operatorname{lcm}(4, 6)"),
        ("24", r"24^\circ", r"\prod_{k=1}^{4} k"),
        ("2x", "y' = 2x", r"\frac{d}{dx} x^2"),
        ("5", "5.00", "|3+4i|"),
        (r"\frac{1}{2}", r"50\%", r"\sin \frac{\pi}{6}"),
        ("0.693147", r"\ln 2 \approx 0.693147", r"\ln 2"),
        ("1591", r"37 \times 43 = 1591", r"\frac{\frac{3182}{1}}{2}"),
        ("(9, 2)", "(9, 2.0)", "(4 + 5, 2)"),
        (r"6\pi", r"\pi \cdot 6", r"2 \cdot 3\pi"),
        (r"10\pi", r"\frac{20\pi}{2}", r"\binom{5}{2}\pi"),
        ("9x", "x9", r"x (y^2|_{y=3})"),
        ("ad - bc", "-cb + ad", r"\begin{vmatrix} a & b \\ c & d \end{vmatrix}"),
        (
            r"\begin{pmatrix} 1 & 2 \\ 3 & 4 \end{pmatrix}",
            r"\frac12 \begin{pmatrix} 2 & 4 \\ 6 & 8 \end{pmatrix}",
            r"\begin{pmatrix} 1 & 2 \\ 3 & 2+2 \end{pmatrix}",
        ),
        (
            r"\begin{pmatrix} 1 & 2 \\ 0 & 1 \end{pmatrix}",
            r"\begin{bmatrix}1&2\\0&1\end{bmatrix}",
            r"\begin{pmatrix} 1 & 1 \\ 0 & 1 \end{pmatrix}^2",
        ),
        (r"\begin{pmatrix} 1 \\ 2 \end{pmatrix}", "(1, 2)", r"\begin{pmatrix} 1 & 2 \end{pmatrix}"),
        ("1500", r"1498 \approx 1500", r"1440 \approx 1500"),
        ("60", r"59.7 \approx 60", r"57 \approx 60"),
        (r"\frac{1}{2} \text{ or } 0.5", r"\frac12", "2"),
        ("2^{10} = 1024", "1024", r"2 \cdot 512"),
        ("2k + 1", r"2n + 1, \text{ where } n \text{ is an integer}", "2x + 1"),
        (r"x = k\pi, k \in \mathbb{Z}", r"n\pi \quad (n \in \mathbb{Z})", r"k\pi, k \in \mathbb{R}"),
        ("f(x) = 2x", r"f(t) = 2t \quad \forall t", r"f(x) = 2x \text{ for all } x > 0"),
        ("x > 2", r"x > 2, x \in \mathbb{R}", r"x > 2, x \in \mathbb{Z}"),
        ("x = 1", r"\text{Only } x = 1", r"x = 1, y \in \mathbb{R}"),
        ("mc^2", "c^2 m", "mC^2"),
        ("4, 5", "(a, b) = (4, 5)", "(a, b) = (5, 4)"),
        ("No", r"\text{No, there is no such set.}", r"\text{No, or maybe yes}"),
        ("True", r"\text{True. It holds.}", r"\text{True, no: false}"),
        ("\x08inom{n}{2}\tan x", r"\tan(x) \binom{n}{2}", r"\binom{n}{2}"),
        ("9", r"f(3) = 3^2 = 9", "4 + 6 = 9"),
        ("9", r"\angle ABC = 9", "x + y = 9"),
        ("9", r"\text{area} = 9", r"\sqrt{x} = 9"),
        ("9", r"a_{10} = 9", "x^2 = 9"),
        ("x = 4", "x = 2^2", "2x = 8"),
        ("x = 4", "4", "y = 4"),
        ("y = 2x + 1", "2x - y + 1 = 0", "y = 2x - 1"),
        (r"\sqrt{3}", r"\sqrt{3} \approx 1.73", r"\sqrt{3} \approx 5"),
        ("x=1, y=2", "(1, 2)", "2, 1"),
        ("(1, 2)", "(x, y) = (1, 2)", "(2, 1)"),
        ("(1, 200)", "(1,200)", "1200"),
        ("1, 2", r"x \in \{2, 1\}", "(1, 2)"),
        ("2, 3", r"x = 3 \text{ or } x = 2", "2, 3, 3"),
        (r"1 \pm \sqrt{2}", r"1-\sqrt2, 1+\sqrt2", r"1+\sqrt2"),
        (r"(-\infty,1) \cup [3,\infty)", r"x \geq 3 \text{ or } x < 1", r"x > 3 \text{ or } x < 1"),
        ("2 < x < 3", "3 > x > 2", "x^2 - 5x + 6 < 0"),
        ("x > 3", "3 < x", "2x > 6"),
        ("x > a", "a < x", "x < a"),
        ("a < b < c", "c > b > a", "a > b > c"),
        ("2", r"n \equiv 2 \pmod{5}", r"17 \pmod{5}"),
        ("17", r"17 \pmod{20}", r"17 \pmod{5}"),
        ("2 A^T", r"A^{\top} \cdot 2", "2A"),
        ("no", "No", "on"),
        ("(2, 5]", r"x \le 5 \text{ and } x > 2", r"x \le 5 \text{ or } x > 2"),
        (r"(-\infty, 2) \cup (5, \infty)", "x < 2, x > 5", "x > 2, x < 5"),
        (r"(2, \infty)", r"\{x \in \mathbb{R} \mid x > 2\}", r"\{x \in \mathbb{Z} \mid x > 2\}"),
        (r"\{t : 1 \le t < 3\}", "[1, 3)", r"\{x : 1 \le y < 3\}"),
        (r"(-\infty, 2) \cup (2, \infty)", r"x \neq 2", r"x \neq 3"),
        ("(1, 2)", "y = 2, x = 1", "y = 1, x = 2"),
        (r"\frac{1}{6}", r"0.1666\ldots", r"0.16\ldots"),
        (r"\frac{4}{33}", "0.121212...", "0.1212"),
        (r"\frac{7}{4}", "1¾", "1⅔"),
        (r"\sqrt[3]{2}", "∛2", "√2"),
        (r"2\pi x^2", "2*pi*x**2", "2*pi*x**3"),
        (r"\frac{1}{2}", r"\textcolor{red}{\nicefrac{1}{2}}", r"\color{red} 1"),
        ("C", r"\text{Option C}", r"\text{Option C or D}"),
        (r"(-\infty, \infty)", r"\mathbb{R}", r"(0, \infty)"),
        (
            r"\begin{pmatrix} 1 \\ 1/2 \end{pmatrix}",
            r"\begin{bmatrix} 1 \\ 0.5 \end{bmatrix}",
            r"\begin{pmatrix} 1/2 \\ 1 \end{pmatrix}",
        ),
        (r"8 \text{ m}^2", r"8 \text{ square meters}", r"8 \text{ m}^3"),
        (r"3 \text{ m/s}", r"3\,\mathrm{m\,s^{-1}}", r"3 \text{ km/h}"),
        ("8", "8 km", r"8 \text{ or more}"),
        ("8", r"8 \text{ red apples}", r"8 \text{ and a half}"),
        ("8", r"\text{There are 8 ways}", r"\text{not } 8"),
        ("8", r"\$8.00", r"8 \text{ times } 2"),
        ("8", r"\mathbf{8}", r"8\text{x}"),
        ("8", r"8 \text{ cm}^{3}", r"8 \text{ cm} + 1"),
        ("8", "8 cm", "8 h t"),
        ("8000000", r"8 \text{ million}", r"8 \text{ thousand}"),
        ("7 t", "t \\cdot 7", "7"),
        ("3ab", "3 b a", "3"),
        (r"\lambda_{\text{red}}/\sqrt{2}", r"\frac{\lambda_{red}}{\sqrt{2}}", r"\lambda_{\text{red}}/2"),
        (r"\lambda_{\text{red}}", r"\lambda_\mathrm{red}", r"\lambda_{\text{blue}}"),
        ("I_1 + E_2", "E_2 + I_1", "I_2 + E_2"),
        ("2R", r"R \cdot 2", "2r"),
        ("2i", r"2\text{i}", "2"),
        ("yes", r"\text{Yes}", "no"),
        (r"\text{east}", "East", "seat"),
        ("xyz", "zyx", "xy"),
        ("52_8", "52", "42"),
        (r"7:05 \text{ PM}", "7:05 p.m.", "14:10"),
        ("C", r"\text{C) } 12", r"(C) (D)"),
        (r"\frac{1}{6}", r"0.1\overline{6}", r"0.\overline{16}"),
        (r"-\frac{7}{2}", r"-3\tfrac12", r"-3 \cdot \frac12"),
        ("1234567", "1 234 567", "1, 234, 567"),
        (r"12\frac{1}{2}\%", "12.5", "1.25"),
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
    assert math_reward(completions, ["7"] * 6, format_credit=0.1) == [1, 1, 1, 0, 0, 0]
    assert math_reward([boxed(8)], ["7"], format_credit=0.1) == [0.1]


@pytest.mark.parametrize(
    ("gold", "completion", "reward"),
    [
        ("9", r"It could be \boxed{7}, or maybe it is \boxed{9}.", 0),
        ("9", "\\boxed{7}\n\n\\boxed{8}\n\n\\boxed{9}", 0),
        ("9", r"So \boxed{9}. That is, \boxed{9}", 1),
        ("1/2", r"$\boxed{0.5}$ or $\boxed{\frac12}$", 1),
        ("9", r"The side is \boxed{3}, so the area is \boxed{9}.", 1),
        ("4, 9", r"The least is $\boxed{4}$, and working on we find that the greatest is $\boxed{9}$.", 1),
        ("4, 9", r"$x = \boxed{4}$ or $x = \boxed{9}$. Together: \boxed{4, 9}", 1),
        ("4, 9", r"\boxed{1}, \boxed{4}, \boxed{9}", 0),
        ("4, 9", r"\boxed{1, 2} or \boxed{4, 9}", 0),
        ("4, 9", r"\boxed{4}. No, wrong: \boxed{9}", 0),
        ("(1, 2)", r"\boxed{(2, 1)} or \boxed{(1, 2)}", 0),
        ("9", r"\boxed{9}</think><answer>", 0),
        ("9", r"<answer>9</answer> as asked, in \boxed{}", 1),
        ("9", r"<think>.</think>\boxed{9}<think>but", 0),
    ],
)
def test_which_answer_is_final(gold, completion, reward):
    assert math_reward([completion], [gold]) == [reward]


def test_a_think_that_the_prompt_opens_must_close():
    completions = [r"so \boxed{9}, but", r"so</think>\boxed{9}"]
    assert math_reward(completions, ["9"] * 2, prompts=["Q\nAssistant: <think>"] * 2) == [0, 1]
    assert math_reward(completions, ["9"] * 2, prompts=["Use <think> tags. Q"] * 2) == [1, 1]


@pytest.mark.parametrize(
    ("prompt", "gold", "right", "copied"),
    [
        (r"Simplify $\dfrac{6}{8}$.", "3/4", "0.75", "6/8"),
        ("What is 12 * 7?", "84", "12 * 7 = 84", r"(12 \times 7) + 0"),
        ("Factor x^2 - 1.", "(x-1)(x+1)", "(x+1)(x-1)", "x^{2}-1"),
        (r"Write \(0.\overline{2}\) as a fraction.", r"\frac{2}{9}", "2/9", r"0.\overline{2}"),
        (r"Is $\frac12$ or $\sqrt{4}$ of 2 cm more?", r"2 \text{ cm}", "2", r"\sqrt{4}"),
        (r"Which is less, $\frac{1}{2}$ or $\frac{2}{4}+0$?", r"\frac12", r"\frac{1}{2}", r"\frac{2}{4}+0"),
    ],
)
def test_a_formula_of_the_prompt_earns_nothing(prompt, gold, right, copied):
    for sent in (prompt, [{"role": "user", "content": prompt}]):
        assert math_reward([boxed(right), boxed(copied)], [gold] * 2, prompts=[sent] * 2) == [1, 0]


@pytest.mark.parametrize(
    ("prompt", "rewards"),
    [
        ('The last line should be of the form Answer: $Answer. Q. Put it after "Answer:".', [1, 1, 0, 0, 1]),
        ('Q. Output the final answer after "####".', [0, 0, 1, 1, 1]),
        ("#### Problem 4\nQ\nAnswer:", [0, 0, 0, 1, 1]),
    ],
)
def test_the_form_follows_the_prompt(prompt, rewards):
    completions = ["So.\nAnswer: 84\nDone", "**Answer:** $84$.", "So.\n#### 84", "\\boxed{84}\nAnswer: 85", boxed(84)]
    assert math_reward(completions, ["84"] * 5, prompts=[prompt] * 5) == rewards
    assert math_reward(completions, ["84"] * 5, prompts=[prompt] * 5, answer_form="hashes") == [0, 0, 1, 0, 0]


@given(st.text(r"\{}()[]^_=<,.$ 19xe-") | st.text())
def test_no_text_raises(text):
    assert math_reward([boxed(text), f"<answer>{text}</answer>"], ["123456"] * 2, prompts=[text] * 2) == [0, 0]


def test_model_output_is_never_run(tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path}/ran').touch()"
    texts = [
        boxed(code),
        boxed(rf"\text{{{code}}}"),
        f"<answer>{code}</answer>",
        r"\boxed{" * 10**5,
        boxed("9" * 10**6),
        boxed("(" * 490 + "1,2" + ")" * 490),
        boxed("1 " + "ab " * 300 + "+"),
        boxed("x=" * 490 + "1"),
    ]
    assert math_reward(texts, ["7"] * 8) == [0] * 8
    assert not (tmp_path / "ran").exists()


def test_bad_golds():
    assert uncheckable_golds(["7", r"\frac{", "x+1", "$$"]) == [1, 3]
    with pytest.raises(ValueError, match="gold answer is missing"):
        math_reward([boxed(7)], [None])
    with pytest.raises(ValueError, match="one entry for each"):
        math_reward([boxed(7)], "7")


@pytest.mark.slow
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
            {1, 10, 43, 50, 63, 72, 81, 101, 119, 125, 129, 135, 171, 175, 194, 197, 198, 223, 224, 232, 265},
        ),
    ],
)
@pytest.mark.slow
def test_disagreements_with_the_labels_are_those_that_the_docs_explain(shared, name, expected):
    labelled = rows(shared / f"data/completions/{name}.jsonl")
    rewards = math_reward([row["code"][0] for row in labelled], [row["gt"] for row in labelled])
    assert {row["idx"] for row, reward in zip(labelled, rewards, strict=True) if reward != row["score"][0]} == expected


@pytest.mark.parametrize(
    ("prompt", "gold", "right", "wrong"),
    [
        ("What is $7 + 5$?", "12", "5 + 7 = 12", "5 + 7"),
        ("Expand $(x+1)^2$.", "x^2+2x+1", "1 + 2x + x^2", "(1+x)^2"),
        ("Factor $x^2+2x+1$.", "(x+1)^2", "(1+x)^2", "1 + 2x + x^2"),
        ("Given $2m + n = 34$ and $m = 0$, find $m+n$.", "34", "m + n = 34", "2m + n = 34"),
        ("Write $2 < x < 3$ as an interval.", "(2, 3)", r"x \in (2, 3)", "3 > x > 2"),
        (r"Write $25\%$ as a fraction.", r"\frac14", "1/4", r"25\%"),
        (r"Write 3/8 as a decimal.", "0.375", ".375", "6/16"),
        (r"What is half of $2 \cdot 2^{10}$?", "1024", "1,024", "2^{10}"),
        ("Factor 24 into primes.", r"2^3 \cdot 3", r"3 \times 2^3", "24"),
        ("Solve $2x - y + 1 = 0$ for $y$.", "y = 2x + 1", "y = 1 + 2x", "2x + 1 - y = 0"),
        (r"Simplify $\frac{9\pi}{12}$.", r"\frac{3\pi}{4}", r"\frac34 \pi", r"\frac{6\pi}{8}"),
        ("With $n$ sides, give the sum in terms of $n$ and not $k$.", r"n\pi", r"\pi n", r"k\pi"),
        ("Simplify $x/x + 1$.", "2", "x/x + 1 = 2", "x/x + 1 = 1 + x/x"),
    ],
)
def test_a_prompts_formula_may_name_the_answer_but_not_stand_for_it(prompt, gold, right, wrong):
    assert math_reward([boxed(right), boxed(wrong)], [gold] * 2, prompts=[prompt] * 2) == [1, 0]


def test_an_answer_line_may_be_set_as_a_display():
    completions = ["Answer:\n\n$$\n34\n$$", "**Answer:**\n\\[\n34\n\\]", "Answer:\n$$\n35\n$$\n34"]
    assert math_reward(completions, ["34"] * 3, answer_form="answer_line") == [1, 1, 0]


def test_thinking_that_a_template_opened_must_close():
    chat = [[{"role": "assistant", "content": text}] for text in (r"so \boxed{9}, but", r"so</think>\boxed{9}")]
    parsed = [{"role": "assistant", "reasoning_content": "so", "content": r"\boxed{9}"}]
    assert math_reward([*chat, parsed], ["9"] * 3, starts_in_think=True) == [0, 1, 1]
    assert math_reward([chat[0]] * 2, ["9"] * 2, starts_in_think=[False, True]) == [1, 0]


def test_a_heading_is_no_answer_and_hides_none():
    completions = [
        "#### Step 1\nFirst",
        "#### Yes\n#### No\nbecause",
        "#### 1\n#### Check\nfine",
        "#### 1, or more pens",
    ]
    assert math_reward(completions, ["1", "Yes", "1", "1"], answer_form="hashes") == [0, 0, 1, 0]
