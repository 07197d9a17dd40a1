import importlib
import json
import runpy
import shlex
import sys
from pathlib import Path

import nbformat
import pytest
import tutorial
from projects import log, run_card_example

ROOT = Path(__file__).parents[1]


def test_the_notebook_is_the_tutorial():
    """If this fails, run `python scripts/make_notebook.py`."""
    script = runpy.run_path(ROOT / "scripts/make_notebook.py")
    notebook = json.loads(script["NOTEBOOK"].read_text(encoding="utf-8"))
    assert notebook == script["notebook_of"](script["TUTORIAL"].read_text(encoding="utf-8"))
    nbformat.validate(notebook)


def test_the_tutorial_runs_through_to_the_hub(vlnorm, hub, monkeypatch, capsys):
    monkeypatch.setenv("HF_TOKEN", "hf_not_a_real_token")
    monkeypatch.delitem(sys.modules, "my_rewards", raising=False)
    outputs = {}

    def run_command(command):
        program, *arguments = shlex.split(command)
        if program == "pip":  # scripts/check_tutorial.sh runs this one too
            return
        if arguments == ["--version"]:
            with pytest.raises(SystemExit, match="0"):
                vlnorm(*arguments)
        elif program == "trackio":
            monkeypatch.setattr(sys, "argv", [program, *arguments])
            importlib.import_module("trackio.cli").main()
            outputs[program] = capsys.readouterr().out
        else:
            code, out, error = vlnorm(*arguments)
            assert (program, code) == ("vlnorm", 0), out + error
            outputs[arguments[0]] = out

    tutorial.write_gsm8k()
    sources = tutorial.cells(tutorial.save_guessing_model("guesser"), response_tokens=16)
    tutorial.run_cells(sources, run_command, run_python=lambda source: exec(source, {}))

    assert list(outputs) == ["data", "check", "train", "trackio", "eval", "merge", "push"]
    steps = [entry for entry in log("runs/my_run") if "loss" in entry]
    assert all(step["grad_norm"] > 0 and step["rewards/one_boxed_result/mean"] > 0.5 for step in steps)
    final_score = [entry["eval_avg@8"] for entry in log("runs/my_run") if "eval_avg@8" in entry][-1]
    assert 0 < final_score < 1 and str(final_score) in outputs["trackio"]
    scored = [json.loads(Path(f"scores/{name}/scores.json").read_text())["model"] for name in ("before", "after")]
    assert scored == ["guesser", "runs/my_run"]
    assert "\\boxed{}" in run_card_example(".", tutorial.check_upload(hub))["messages"][0]["content"]
