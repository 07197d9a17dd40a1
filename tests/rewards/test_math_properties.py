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


@pytest.fixture
def golds(shared):
    found = {
        gold
        for path in (shared / "data/math").iterdir()
        for gold in read(Source(str(path)), TASKS["math"]).values("answer")
    }
    found = sorted(gold.strip("$ ") for gold in found)
    unreadable = set(uncheckable_golds(found))
    assert len(unreadable) < len(found) / 50
    return [gold for index, gold in enumerate(found) if index not in unreadable]


def scored(pairs):
    rewards = math_reward([rf"\boxed{{{answer}}}" for _, answer in pairs], [gold for gold, _ in pairs])
    return dict(zip(pairs, rewards, strict=True))


def test_equal_forms_are_accepted(golds):
    pairs = [(gold, rewrite(gold)) for gold in golds for rewrite in EQUAL_FORMS.values()]
    assert all(any(rewrite(gold) != gold for gold in golds) for rewrite in EQUAL_FORMS.values())
    assert [pair for pair, reward in scored(pairs).items() if not reward] == []


@pytest.mark.parametrize("kind", CHANGES)
def test_one_change_is_rejected(golds, kind):
    rng, (pattern, change), pairs = random.Random(0), CHANGES[kind], []
    for gold in golds:
        if places := list(pattern.finditer(gold)):
            place = rng.choice(places)
            pairs.append((gold, gold[: place.start(1)] + change(place[1]) + gold[place.end(1) :]))
    assert len(pairs) > 100
    assert {pair for pair, reward in scored(pairs).items() if reward} <= SAME_AFTER_ALL


def test_copying_the_problem_does_not_pay(shared):
    rows = [json.loads(line) for line in (shared / "data/math/math500.jsonl").read_text().splitlines()]
    formulas = [map("".join, re.findall(r"\$\$(.+?)\$\$|\$(.+?)\$|\\\[(.+?)\\\]", r["problem"], re.S)) for r in rows]
    longest = [max(of_row, key=len, default="") for of_row in formulas]
    for disguise in ("%s", "(%s) + 0"):
        copies = [rf"\boxed{{{disguise % formula.rstrip('.')}}}" for formula in longest]
        assert sum(math_reward(copies, [r["answer"] for r in rows], prompts=[r["problem"] for r in rows])) <= 2
