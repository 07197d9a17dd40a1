"""docs/own-task.md, with a small model and short runs."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

from projects import CHAT

from vlnorm_trl import shipped

GUIDE = (Path(__file__).parents[1] / "docs/own-task.md").read_text(encoding="utf-8")
SMALLER = "model_name_or_path: model\nmax_steps: 1\n"


def test_the_guide_leads_from_a_table_to_a_report(vlnorm, monkeypatch):
    monkeypatch.delitem(sys.modules, "ticket_rewards", raising=False)
    shutil.copytree(shipped.model_path("starter"), "model")
    Path("model/chat_template.jinja").write_text(CHAT)
    for text, name in re.findall(r"```(?:py|yaml)\n(# (\S+)\n.*?)```", GUIDE, re.S):
        Path(name).write_text(text + SMALLER * name.endswith(".yaml"))
    header, *rows = re.search(r"```text\n(.*?)```", GUIDE, re.S)[1].splitlines()
    Path("tickets.csv").write_text("\n".join([header, *(f"{number}: {row}" for number in range(40) for row in rows)]))
    outputs = {}
    for command in "".join(re.findall(r"```sh\n(.*?)```", GUIDE, re.S)).splitlines():
        _, *arguments = shlex.split(command)
        code, outputs[arguments[0]], error = vlnorm(*arguments)
        assert code == 0, error

    assert "My order has not arrived" in outputs["data"] and outputs["data"].endswith("none\n")
    (comparison,) = json.loads(Path("report/evaluations.json").read_text())["comparisons"]
    assert (comparison["after"]["model"], comparison["sets"]["eval"]["avg"]["questions"]) == ("runs/tickets", 12)
    assert ([*comparison["groups"]], [*comparison["metrics"]]) == (["billing", "bug", "delivery"], ["eval_macro_f1"])

    # Every prompt begins with the same examples, so a note on rows shows their own message.
    out = vlnorm("eval", "--model", "runs/tickets", "--dataset_name", "tickets.csv", "--num_generations_eval", 1)[1]
    assert re.search(r"trained on the same question \(line \d+: '\d+: (I was|The app|Where is)", out)

    responses = [[{"role": "assistant", "content": text}] for text in ("bug", " bug I think", "billing", "")]
    assert sys.modules["ticket_rewards"].first_word(responses, answer=["bug"] * 4) == [1, 1, 0, 0]
