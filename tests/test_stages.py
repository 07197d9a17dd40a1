import io
import sys
import time

import pytest
from harness import make_trainer, questions

from vlnorm_trl import shipped, stages
from vlnorm_trl.sampling.vllm.engine import _CountingBar


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    for name in ("FIRST_LINE_SECONDS", "LINE_SECONDS", "REDRAW_SECONDS"):
        monkeypatch.setattr(stages, name, 0.01)


@pytest.fixture
def shown(monkeypatch):
    """What the innermost stage would show each time a sampler reports."""
    lines, note = [], stages.note_finished

    def note_and_read(*arguments):
        note(*arguments)
        lines.append(str(stages._open_stages[-1]))

    monkeypatch.setattr(stages, "note_finished", note_and_read)
    return lines


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_a_slow_stage_says_how_far_it_is_and_redraws_only_a_terminal(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", output := stream())
    with stages.stage("Uploading", total=4000, unit="files") as upload:
        upload.done = 1500
        deadline = time.monotonic() + 30
        while "Uploading: 1,500 of 4,000 files" not in output.getvalue():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        upload.done = 4000
    text = output.getvalue()
    assert text.startswith("Uploading ...\n") and text.splitlines()[-1].startswith("Uploading: 4,000 of 4,000 files")
    assert ("\r" in text) == (stream is Terminal)


def test_other_ranks_are_silent(monkeypatch, capsys):
    monkeypatch.setenv("RANK", "1")
    with stages.stage("Evaluating", 2, "responses"):
        time.sleep(0.05)
    assert capsys.readouterr() == ("", "")


def test_an_evaluation_counts_finished_responses_over_its_calls(tmp_path, shown):
    sizes = {"num_generations_eval": 4, "per_device_eval_batch_size": 8, "max_rows_per_generate": 4}
    model = shipped.model_path("starter")
    trainer = make_trainer(model, tmp_path, max_completion_length=99, extras={"rollout_func": None}, **sizes)
    puzzle = {"prompt": "[61, 9, 12]=58<think>"}
    trainer.evaluate({"a": [puzzle] * 3, "b": [puzzle]})
    counts = [int(line.removeprefix("Evaluating: ").partition(" of 16 responses, token ")[0]) for line in shown]
    assert counts == sorted(counts) and (counts[0], counts[-1]) == (0, 16) and any(count % 4 for count in counts)


def test_under_a_rollout_function_whole_batches_are_counted(tiny, tmp_path, capsys):
    make_trainer(tiny, tmp_path, num_generations_eval=4, per_device_eval_batch_size=8).evaluate(questions(3))
    assert "Evaluating: 12 of 12 responses" in capsys.readouterr().err


def test_vllms_bar_counts_for_this_rank_and_draws_nothing(shown, capsys, monkeypatch):
    monkeypatch.setattr(stages, "FIRST_LINE_SECONDS", 60)
    with stages.stage("Training step 1 of 2", announce=False), stages.sampler_call(2):
        assert list(_CountingBar(["a", "b"], desc="Adding requests")) == ["a", "b"]
        bar = _CountingBar(total=4, desc="Processed prompts")  # an engine that two ranks share
        for _ in range(4):
            assert bar.format_dict["elapsed"] > 0  # vLLM divides by it
            bar.update(1)
        bar.close()
    assert [line.split()[6] for line in shown] == ["0", "1", "1", "2"] and capsys.readouterr() == ("", "")


@pytest.mark.parametrize("disable_tqdm", ["true", "false"])
def test_a_log_names_each_stage_and_has_no_debris(vlnorm, small_run, shown, disable_tqdm):
    code, out, error = vlnorm("train", *small_run, "--disable_tqdm", disable_tqdm)
    named = [line for line in error.splitlines() if line.endswith(" ...")]
    assert code == 0 and [line.split()[0] for line in named] == ["Loading", "Evaluating", "Evaluating", "Saving"]
    assert "Evaluating: 24 of 24 responses" in error and "step 2: reward" in out
    assert any(line.startswith("Training step 2 of 2: sampled 8 of 8 responses") for line in shown)
    assert not any(debris in out + error for debris in ("\r", "\x1b", "it/s", "%|"))
