import json
import runpy
import sys
from pathlib import Path

import pytest

SCRIPT = str(Path(__file__).parents[1] / "scripts/get_word_problems.py")


def written_sets(monkeypatch, folder, mawps, svamp):
    arguments = ["--mawps", mawps, "--svamp", svamp, "--output_dir", folder]
    monkeypatch.setattr(sys, "argv", [SCRIPT, *map(str, arguments)])
    runpy.run_path(SCRIPT, run_name="__main__")
    return {file.stem: list(map(json.loads, file.read_text().splitlines())) for file in folder.iterdir()}


def test_the_public_files_give_the_rows_of_the_manual(shared, tmp_path, monkeypatch, capsys):
    sets = written_sets(monkeypatch, tmp_path, shared / "data/math/mawps.jsonl", shared / "data/math/svamp.json")
    assert {name: len(rows) for name, rows in sets.items()} == {
        "mawps_train": 980,
        "mawps_test": 128,
        "svamp_test": 256,
    }
    assert capsys.readouterr().err == ""


def test_questions_that_differ_only_in_their_numbers_stay_on_one_side(tmp_path, monkeypatch, capsys):
    names = [first + second for first in "abcdefghijklmno" for second in "abcdefghij"]
    rows = [{"input": f"{name} has {n}.", "target": float(n), "type": "addsub"} for name in names for n in (1, 22)]
    (tmp_path / "mawps.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "svamp.json").write_text(json.dumps([{"Body": "A has 2.", "Question": "How many?", "Answer": 2.0}]))
    sets = written_sets(monkeypatch, tmp_path / "out", tmp_path / "mawps.jsonl", tmp_path / "svamp.json")
    train, test = ({row["question"].split()[0] for row in sets[name]} for name in ("mawps_train", "mawps_test"))
    assert (len(train), len(test), train & test) == (22, 128, set())
    assert sets["svamp_test"] == [{"question": "A has 2. How many?", "answer": 2}]
    assert "differ from those behind the manual's scores" in capsys.readouterr().err


def test_a_missing_file_is_named(tmp_path, monkeypatch):
    with pytest.raises(SystemExit, match=r"nothing\.jsonl cannot be read"):
        written_sets(monkeypatch, tmp_path, tmp_path / "nothing.jsonl", tmp_path / "nothing.json")
