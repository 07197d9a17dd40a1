"""docs/own-task.md, with only the model swapped."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

from projects import CHAT

from vlnorm_trl import shipped

GUIDE = (Path(__file__).parents[1] / "docs/own-task.md").read_text(encoding="utf-8")


def test_the_guide_leads_from_a_table_to_a_report(vlnorm, monkeypatch):
    monkeypatch.delitem(sys.modules, "quiz_rewards", raising=False)
    shutil.copytree(shipped.model_path("starter"), "model")
    Path("model/chat_template.jinja").write_text(CHAT)
    for text, name in re.findall(r"```(?:py|yaml)\n(# (\S+)\n.*?)```", GUIDE, re.S):
        Path(name).write_text(text.replace("HuggingFaceTB/SmolLM2-135M-Instruct", "model"))
    exec(Path("make_quiz.py").read_text(), {})
    outputs = {}
    for command in "".join(re.findall(r"```sh\n(.*?)```", GUIDE, re.S)).splitlines():
        _, *arguments = shlex.split(command)
        code, outputs[arguments[0]], error = vlnorm(*arguments)
        assert code == 0, error

    header, *rows = Path("quiz.csv").read_text().splitlines()
    assert f"{header}\n{rows[0]}" in GUIDE
    question, a, b, c, _ = rows[40].split(",")
    assert f"{question}\nA) {a}\nB) {b}\nC) {c}\n" in outputs["data"] and outputs["data"].endswith("none\n")
    (comparison,) = json.loads(Path("report/evaluations.json").read_text())["comparisons"]
    assert (comparison["after"]["model"], comparison["sets"]["eval"]["avg"]["questions"]) == ("runs/quiz", 40)

    responses = [[{"role": "assistant", "content": text}] for text in ("B) pear", " B", "A", "A or B", "A snail")]
    assert sys.modules["quiz_rewards"].right_letter(responses, Label=["B"] * 5) == [1, 1, 0, 0, 0]
    assert sys.modules["quiz_rewards"].right_letter(responses, Label=["A"] * 5) == [0, 0, 1, 0, 0]
