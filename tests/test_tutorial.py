import importlib
import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import tutorial
from projects import log, run_card_example

from vlnorm_trl.runs import run_folder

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
        if program == "trackio":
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

    assert list(outputs) == ["data", "check", "train", "trackio", "eval", "report", "merge", "push"]
    steps = [entry for entry in log("runs/my_run") if "loss" in entry]
    assert all(step["grad_norm"] > 0 and step["rewards/one_boxed_result/mean"] > 0.5 for step in steps)
    final_score = [entry["eval_avg@8"] for entry in log("runs/my_run") if "eval_avg@8" in entry][-1]
    assert 0 < final_score < 1 and str(final_score) in outputs["trackio"]
    scored = [json.loads(Path(f"scores/{name}/scores.json").read_text())["model"] for name in ("before", "after")]
    assert scored == ["guesser", "runs/my_run"] and "on 2 questions (95% interval" in outputs["report"]
    assert "\\boxed{}" in run_card_example(".", tutorial.check_upload(hub))["messages"][0]["content"]


def test_outside_a_clone_the_first_cell_asks_for_the_url(tmp_path, monkeypatch):
    """scripts/check_tutorial.sh runs that cell with real installs."""
    finds_the_package = tutorial.cells("any", 1)[0].partition("%pip")[0]
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)

    def package(folder, url=""):
        monkeypatch.chdir(folder)
        exec(finds_the_package.replace('url = ""', f'url = "{url}"'), variables := {})
        return variables["package"]

    assert package(ROOT) == package(ROOT / "examples") == f'"{ROOT.resolve()}"'
    assert package(tmp_path, "https://example.org/x") == '"git+https://example.org/x"'
    with pytest.raises(RuntimeError, match="repository's URL"):
        package(tmp_path)


@pytest.mark.slow
def test_the_notebook_survives_the_stop_button_and_a_recycled_machine(hub, tmp_path, monkeypatch):
    own_data = "question,answer\n" + "".join(f"{n} - {n - 1 - n % 2}?,{1 + n % 2}\n" for n in range(2, 42))
    swaps = {'drive_folder = ""': f'drive_folder = "{tmp_path / "drive"}"', "max_steps: 2\n": "max_steps: 6\n"}
    sources = tutorial.cells(tutorial.save_guessing_model(tmp_path / "guesser"), 16, **swaps)
    monkeypatch.setenv("HF_TOKEN", "hf_not_a_real_token")
    monkeypatch.setenv("PIP_NO_INDEX", "1")

    def open_on(machine):
        (tmp_path / machine).mkdir()
        monkeypatch.chdir(tmp_path / machine)
        for name in ("HF_HOME", "XDG_CACHE_HOME", "IPYTHONDIR"):
            monkeypatch.setenv(name, str(tmp_path / machine / name))
        Path("train.csv").write_text(own_data)

    open_on("first")
    without_the_check = [source for source in sources if not source.startswith("%vlnorm check")]  # it runs below
    texts, error = tutorial.run_all(without_the_check, stop_at="step 1: ")
    assert error == "CommandFailed: `vlnorm train` was interrupted.", texts[-1]
    step = re.search(r"Stopped by SIGINT after step (\d) of 6", texts[-1])[1]
    assert run_folder.is_complete(tmp_path / f"drive/my_run/checkpoint-{step}")

    open_on("second")
    texts, error = tutorial.run_all(sources)
    assert error is None, texts[-1]
    assert any(f"Resuming from runs/my_run/checkpoint-{step}" in text for text in texts) and "image/png" in "".join(
        texts
    )
    assert [entry["step"] for entry in log("runs/my_run") if "loss" in entry] == [1, 2, 3, 4, 5, 6]
    assert Path("train.csv").read_text() == own_data and not any("\r" in text for text in texts if "step 6: " in text)
    tutorial.check_upload(hub)


def test_the_tutorials_runner_starts_before_any_package_is_installed():
    runner = ROOT / "tests/helpers/tutorial.py"
    started = subprocess.run([sys.executable, "-S", runner, "--help"], capture_output=True, text=True)
    assert started.returncode == 0, started.stderr
