"""A question that is scored as held out was never trained on, whatever commands came before."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from projects import CHAT, project, seen, write_rows

from vlnorm_trl.data.reader import read
from vlnorm_trl.data.sources import Source
from vlnorm_trl.data.tasks import get_task
from vlnorm_trl.recipe import held_out

ROWS = [{"prompt": "q" * (1 + n % 3) + str(n), "number": n} for n in range(40)]
RESUME = ("--resume_from_checkpoint", "true")
EVALUATING = ("--eval_strategy", "steps")


@pytest.fixture
def recipe(vlnorm, tiny):
    """One step, which draws nine tenths of the rows."""
    sizes = {"max_steps": 1, "per_device_train_batch_size": 72, "num_generations": 2, "max_completion_length": 2}
    return project(rows=ROWS, model_name_or_path=tiny, save_steps=1, **sizes)


def as_an_older_run(folder="run"):
    for file in Path(folder).rglob("vlnorm_questions.json"):
        file.unlink()


def scored(vlnorm, model, *more):
    if "mine" in sys.modules:
        seen()
    shutil.rmtree("scores", ignore_errors=True)
    status, _, error = vlnorm("eval", "--model", model, "--output_dir", "scores", *more)
    assert status == 0, error
    return {number for columns in seen() for number in columns["number"]}


def is_refused(result):
    return result[0] == 2 and "can be held out" in result[2] and "eval_datasets" in result[2]


@pytest.mark.parametrize("older", [False, True])
def test_after_training_on_everything_no_command_holds_a_question_out(vlnorm, recipe, older):
    recipe = (*recipe, "--per_device_train_batch_size", 8, "--steps_per_generation", 10)
    assert vlnorm("train", *recipe, "--use_peft")[0] == 0
    if older:
        as_an_older_run()
    assert vlnorm("merge", "run")[0] == 0
    for model in ("run", "run/checkpoint-1", "run-merged"):
        assert is_refused(vlnorm("eval", "--model", model))
    reworded = ("--chat_prompts", "--chat_template", CHAT, "--system_prompt", "Be brief.")
    assert is_refused(vlnorm("eval", "--model", "run", *recipe, *EVALUATING, *reworded))
    assert is_refused(vlnorm("train", *recipe, "--use_peft", *RESUME, *EVALUATING))
    assert is_refused(vlnorm("train", *recipe, "--model_name_or_path", "run-merged", "--output_dir", "2", *EVALUATING))

    write_rows([{"prompt": f"other {n}", "number": 100 + n} for n in range(40)], "other.jsonl")
    second_stage = ("--model_name_or_path", "run", "--dataset_name", "other.jsonl", "--output_dir", "second")
    assert vlnorm("train", *recipe, *second_stage)[0] == 0
    if older:
        as_an_older_run("second")
    assert is_refused(vlnorm("eval", "--model", "second", *recipe))
    out = vlnorm("eval", "--model", "second", "--eval_datasets", "rows.jsonl")[1]
    assert "40 rows kept, though the model has been trained on the same question" in out


@pytest.mark.parametrize("older", [False, True])
def test_settings_that_shift_the_split_bring_in_no_trained_question(vlnorm, recipe, older):
    assert vlnorm("train", *recipe, *EVALUATING)[0] == 0
    held = set(seen()[0]["number"])
    if older:
        as_an_older_run()
    assert (scored(vlnorm, "run"), len(held)) == (held, 4)
    assert set() < scored(vlnorm, "run", "--max_prompt_length", 4) <= held
    write_rows(ROWS[::-1], "reversed.jsonl")
    assert vlnorm("train", *recipe, *EVALUATING, *RESUME, "--dataset_name", "reversed.jsonl", "--max_steps", 2)[0] == 0
    assert set(seen()[-1]["number"]) == held

    # With evaluation turned off, a whole epoch still leaves them out.
    assert vlnorm("train", *recipe, *RESUME, "--max_steps", 4)[0] == 0
    assert {number for columns in seen() for number in columns["number"]} == set(range(40)) - held
    shutil.copytree("run/checkpoint-4", "copied")
    assert scored(vlnorm, "copied", *recipe, "--dataset_train_split", "train[1:]") <= held


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_short_run_is_scored_on_questions_that_it_never_drew(vlnorm, recipe, dynamic):
    recipe = (*recipe, "--per_device_train_batch_size", 24, "--dynamic_sampling", dynamic)
    drawn = set()
    for steps in (1, 2):
        assert vlnorm("train", *recipe, *RESUME, "--max_steps", steps)[0] == 0
        drawn |= {number for columns in seen() for number in columns["number"]}
        for model in ("run", f"run/checkpoint-{steps}"):
            questions = scored(vlnorm, model)
            assert (len(questions), questions & drawn) == (4, set())
    assert drawn & set(held_out.standard_choice(40))
    assert is_refused(vlnorm("train", *recipe, *RESUME, *EVALUATING))


def numbered(numbers):
    return [{"prompt": f"q{n}", "number": n} for n in numbers]


@pytest.mark.parametrize("mixture", [False, True])
def test_a_run_keeps_its_held_out_questions_when_the_data_is_edited(vlnorm, tiny, mixture):
    source = (
        {"datasets": [{"path": "sums"}], "test_split_size": 0.1} if mixture else {"dataset_name": "sums/train.jsonl"}
    )
    sizes = {"max_steps": 1, "max_completion_length": 2, "eval_strategy": "steps", "eval_on_start": False}
    recipe = project(model_name_or_path=tiny, without=["dataset_name"] * mixture, **sizes, **source)
    write_rows(numbered(range(100)), "sums/train.jsonl")
    assert vlnorm("train", *recipe)[0] == 0
    held = scored(vlnorm, "run")
    assert len(held) == 10

    gone = {min(held), min(set(range(100)) - held)}
    write_rows(numbered(n for n in range(100) if n not in gone), "sums/train.jsonl")
    assert "gone or reworded" in vlnorm("eval", "--model", "run")[1]
    assert {number for columns in seen() for number in columns["number"]} == held - gone

    write_rows(numbered(range(200)), "sums/train.jsonl")
    assert vlnorm("train", *recipe, *RESUME, "--max_steps", 2)[0] == 0
    assert set(seen()[-1]["number"]) == held
    if not mixture:
        assert vlnorm("train", *recipe, "--model_name_or_path", "run", "--output_dir", "next")[0] == 0
        of_next_stage = scored(vlnorm, "next")
        assert (len(of_next_stage), held < of_next_stage) == (20, True)


def test_max_eval_questions_picks_the_same_ones_in_any_order_of_rows(vlnorm, recipe):
    assert vlnorm("train", *recipe, *EVALUATING, "--max_eval_questions", 2)[0] == 0
    first = set(seen()[0]["number"])
    write_rows(ROWS[::-1])
    assert (scored(vlnorm, "run"), len(first)) == (first, 2)


def test_prompts_that_a_subclass_rewrites_all_count_as_drawn(vlnorm, recipe):
    Path("rewriting.py").write_text(
        "from vlnorm_trl import VLNormGRPOTrainer\n"
        "class Hints(VLNormGRPOTrainer):\n"
        "    def _generate_and_score_completions(self, rows):\n"
        "        return super()._generate_and_score_completions([r | {'prompt': r['prompt'] + '?'} for r in rows])\n"
    )
    assert vlnorm("train", *recipe, "--trainer_class", "rewriting.Hints")[0] == 0
    assert is_refused(vlnorm("eval", "--model", "run"))


def test_the_first_release_held_out_rows_whose_repeats_it_trained_on(vlnorm, tiny):
    recipe = project(rows=ROWS + ROWS[20:], model_name_or_path=tiny, max_steps=1, max_completion_length=2)
    assert vlnorm("train", *recipe, *EVALUATING)[0] == 0
    as_an_older_run()
    Path("run/training_args.bin").write_bytes(b"vl_alpha")
    rows = held_out.standard_choice(60)
    trained = {row["number"] for index, row in enumerate(ROWS + ROWS[20:]) if index not in rows}
    assert scored(vlnorm, "run") == set(range(40)) - trained


def test_a_mixtures_test_split_leaves_out_trained_questions(vlnorm, tiny):
    write_rows(ROWS, "sums/train.jsonl")
    mixture = {"datasets": [{"path": "sums"}], "test_split_size": 4, "without": ["dataset_name"]}
    sizes = {"max_steps": 1, "per_device_train_batch_size": 144, "max_completion_length": 2}
    assert vlnorm("train", *project(model_name_or_path=tiny, **sizes, **mixture))[0] == 0
    held = scored(vlnorm, "run")
    assert (scored(vlnorm, "run", "--test_split_size", 20), len(held)) == (held, 4)


def test_stored_fingerprints_never_change(tmp_path):
    (tmp_path / "rows.jsonl").write_text(json.dumps({"prompt": "What  is 1+1?", "problem": "1+1", "answer": "2"}))
    data = read(Source(str(tmp_path / "rows.jsonl")), get_task("math"))
    assert data.fingerprints == [("aec88c2b612f", "802d92cad84f")]
