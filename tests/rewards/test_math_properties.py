"""Over all public golds: an equal form is accepted, and one changed digit, sign or variable is not."""

import json
import random
import re

import pytest

from vlnorm_rewards import math_reward, uncheckable_golds
from vlnorm_trl.data.reader import read
from vlnorm_trl.data.sources import Source
from vlnorm_trl.data.tasks import TASKS

FRACTION = re.compile(r"\\frac\{(\d+)\}\{(\d+)\}")
WHOLE = re.compile(r"-?[1-9]\d*")
EQUAL_FORMS = {
    "delimiters": lambda gold: rf"\displaystyle {gold}.",
    "sized brackets": lambda gold: re.sub(r"(?<!left)(?<!\\)\((.*?)(?<!right)(?<!\\)\)", r"\\left(\1\\right)", gold),
    "wider fraction": lambda gold: FRACTION.sub(lambda m: rf"\dfrac{{{3 * int(m[1])}}}{{{3 * int(m[2])}}}", gold),
    "root as a power": lambda gold: re.sub(r"(?<![\d}] )(?<![\d}])\\sqrt\{(\d+)\}", r"{\1}^{1/2}", gold),
    "decimal": lambda gold: f"{gold}.0" if WHOLE.fullmatch(gold) else gold,
    "thousands": lambda gold: f"{int(gold):,}".replace(",", r"\,") if WHOLE.fullmatch(gold) else gold,
    "named": lambda gold: f"x = {gold}" if WHOLE.fullmatch(gold) or FRACTION.fullmatch(gold) else gold,
    "with a unit": lambda gold: rf"{gold} \text{{ cm}}^2" if WHOLE.fullmatch(gold) else gold,
    "list reversed": lambda gold: (
        ", ".join(gold.split(",")[::-1]) if re.fullmatch(r"-?\d\d?(, ?-?\d\d?)+", gold) else gold
    ),
}
# Where the first digit, a sign or a variable stands. A later digit may be within the tolerance of a decimal.
CHANGES = {
    "digit": (re.compile(r"(?<![\d.])(?:0\.0*|\.0*|0*)([1-9])"), lambda digit: str(int(digit) % 9 + 1)),
    "sign": (re.compile(r"([+-])(?! ?\\infty)"), {"+": "-", "-": "+"}.get),
    "variable": (
        re.compile(r"(?<![\\A-Za-z])(?<!\d[eE])([a-df-hj-z])(?![A-Za-z])"),
        lambda letter: "w" if letter != "w" else "z",
    ),
}
SAME_AFTER_ALL = {(r"\binom{15}{7}", r"\binom{15}{8}"), (r"\binom{2n}{n-1}", r"\binom{2n}{n+1}")}
A_CONSTANT_FUNCTION = re.compile(r"f\([a-z, ]+\) = \w")  # its argument may have any name


@pytest.fixture
def golds(shared):
    found = {
        gold
        for path in (shared / "data/math").iterdir()
        if path.stem not in ("mawps", "svamp")  # their columns need a mapping, and their golds are plain numbers
        for gold in read(Source(str(path)), TASKS["math"]).values("answer")
    }
    found = sorted(gold.strip("$ ") for gold in found)
    unreadable = set(uncheckable_golds(found))
    assert len(unreadable) < len(found) / 50
    return [gold for index, gold in enumerate(found) if index not in unreadable]


def scored(pairs):
    rewards = math_reward([rf"\boxed{{{answer}}}" for _, answer in pairs], [gold for gold, _ in pairs])
    return dict(zip(pairs, rewards, strict=True))


@pytest.mark.slow
def test_equal_forms_are_accepted(golds):
    pairs = [(gold, rewrite(gold)) for gold in golds for rewrite in EQUAL_FORMS.values()]
    assert all(any(rewrite(gold) != gold for gold in golds) for rewrite in EQUAL_FORMS.values())
    assert [pair for pair, reward in scored(pairs).items() if not reward] == []


@pytest.mark.parametrize("kind", CHANGES)
@pytest.mark.slow
def test_one_change_is_rejected(golds, kind):
    rng, (pattern, change), pairs = random.Random(0), CHANGES[kind], []
    for gold in golds:
        if places := list(pattern.finditer(gold)):
            place = rng.choice(places)
            pairs.append((gold, gold[: place.start(1)] + change(place[1]) + gold[place.end(1) :]))
    assert len(pairs) > 100
    assert {
        pair for pair, reward in scored(pairs).items() if reward and not A_CONSTANT_FUNCTION.fullmatch(pair[0])
    } <= SAME_AFTER_ALL


NUMBER = re.compile(r"(?<![\d.^_])(?<!frac)\d+(?![\d.])")
DISGUISES = {
    "none": lambda formula, rng: formula,
    "plus zero": lambda formula, rng: f"({formula}) + 0",
    "each number plus zero": lambda formula, rng: NUMBER.sub(r"(\g<0>+0)", formula),
    "each number as a difference": lambda formula, rng: NUMBER.sub(
        lambda m: f"({int(m[0]) + (k := rng.randint(1, 9))}-{k})", formula
    ),
    "each number as a fraction": lambda formula, rng: NUMBER.sub(
        lambda m: rf"(\frac{{{int(m[0]) * (k := rng.randint(2, 9))}}}{{{k}}})", formula
    ),
    "each number as a power or root": lambda formula, rng: NUMBER.sub(
        lambda m: rng.choice([f"({m[0]}^1)", rf"(\sqrt{{{int(m[0]) ** 2}}})", f"({m[0]}.0)"]), formula
    ),
    "times a hidden one": lambda formula, rng: (
        rng.choice([r"e^0", r"\frac{\pi}{\pi}", "(-1)^2"]) + rf"\cdot({formula})"
    ),
    "as an equation": lambda formula, rng: f"{formula} = ({formula})^1",
    "as a rounding, with a name and a unit": lambda formula, rng: rf"w \approx -(-({formula})) \text{{ cm}}",
}


def accepted_copies(shared, disguise):
    rows = [json.loads(line) for line in (shared / "data/math/math500.jsonl").read_text().splitlines()]
    formulas = [map("".join, re.findall(r"\$\$(.+?)\$\$|\$(.+?)\$|\\\[(.+?)\\\]", r["problem"], re.S)) for r in rows]
    rng = random.Random(0)
    copies = [DISGUISES[disguise](max(of_row, key=len, default="").rstrip("."), rng) for of_row in formulas]
    boxed = [rf"\boxed{{{copy}}}" for copy in copies]
    rewards = math_reward(boxed, [r["answer"] for r in rows], prompts=[r["problem"] for r in rows])
    return [(copy, row["answer"]) for copy, row, reward in zip(copies, rows, rewards, strict=True) if reward]


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.slow
def test_copying_the_problem_earns_nothing(shared, disguise):
    accepted = accepted_copies(shared, disguise)
    assert len(accepted) <= 2, accepted
