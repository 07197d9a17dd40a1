import threading

import pytest

from vlnorm_rewards import math_answers, math_reward
from vlnorm_trl.data import golds

SOLUTION = "A tray holds 3*4 = <<3*4=12>>12 eggs.\nSix hold 6*12 = <<6*12=72>>72 eggs."


@pytest.mark.parametrize("gold", [f"{SOLUTION}\n#### 72", f"{SOLUTION}\n####72\n", ["#### 72"], r"So \boxed{72}.", 72])
def test_a_gold_is_read_as_a_recipe_reads_it(gold):
    completions = [r"\boxed{72}", r"\boxed{12}"]
    assert math_reward(completions, [gold] * 2) == math_reward(completions, golds.entries(gold) * 2) == [1, 0]


def test_a_solution_without_a_marked_result_is_reported_once(caplog, monkeypatch):
    monkeypatch.setattr(math_answers, "_has_warned", threading.Event())
    long_but_sound = " + ".join(f"{n}x^{{{n}}}" for n in range(2, 22))
    assert math_reward([rf"\boxed{{{long_but_sound}}}"], [long_but_sound]) == [1]
    assert math_reward([r"\boxed{1}"], [""], format_credit=0.5) == [0.5]  # how a report asks for a readable answer
    assert not caplog.records
    for _ in range(2):
        assert math_reward([r"\boxed{72}"], [SOLUTION * 3]) == [0]
    assert ["reference answer" in record.getMessage() for record in caplog.records] == [True]
