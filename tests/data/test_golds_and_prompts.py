"""Public layouts: what is read as the gold, and that a right response to the prompt that is sent earns 1."""

import gzip
import json
import shutil

import pandas
import pytest
from transformers import AutoTokenizer

from vlnorm_rewards import math_reward
from vlnorm_trl.data.sources import Source
from vlnorm_trl.errors import InputError
from vlnorm_trl.recipe.datasets import RecipeData, check, read_for
from vlnorm_trl.recipe.rewards import load_rewards
from vlnorm_trl.recipe.settings import load_recipe
from vlnorm_trl.recipe.task_settings import TaskArguments
from vlnorm_trl.shipped import model_path

THREE = ["84", r"\frac{3}{8}", "2550"]


@pytest.fixture
def rows(cases):
    return lambda name, **keys: read_for(TaskArguments(**{"task": "math"} | keys), Source(str(cases / "files" / name)))


@pytest.mark.parametrize("chat", [False, True])
@pytest.mark.parametrize(
    ("name", "response", "added"),
    [
        ("dapo_answer_line.parquet", "So.\nAnswer: %s", False),
        ("verl_gsm8k_hashes.parquet", "So.\n#### %s", False),
        ("trl_deepmath_bare_prompt.parquet", r"So \boxed{%s}", True),
        ("dapo_processed_bare_prompt.parquet", r"So \boxed{%s}", True),
    ],
)
def test_a_right_response_that_obeys_its_prompt_earns_one(rows, name, response, added, chat):
    data = rows(name, chat_prompts=chat)
    first = data.dataset[0]
    assert math_reward([response % 84, response % 85], [first["answer"]] * 2, prompts=[first["prompt"]] * 2) == [1, 0]
    assert ("boxed" in str(first["prompt"])) == ("got the instruction" in str(data.notes)) == added
    assert check(data, TaskArguments("math")).startswith("`" + (response % "…")[3:].strip())
    assert "boxed" not in str(rows(name, chat_prompts=chat, keep_prompts=True).dataset[0]["prompt"])


def test_the_instruction_goes_before_the_models_turn(tmp_path):
    (tmp_path / "x.json").write_text(json.dumps([{"prompt": "User: 1+1?\nAssistant: <think>", "answer": 2}]))
    prompt = read_for(TaskArguments("math", answer_form="hashes"), Source(str(tmp_path / "x.json"))).dataset[0][
        "prompt"
    ]
    assert prompt.endswith('after "####".\nAssistant: <think>')


def test_a_fixed_form_reaches_the_verifier_and_must_fit_the_prompts(vlnorm, cases):
    (reward,) = load_rewards(load_recipe("math_smoke", ["--answer_form", "hashes", "--format_credit", "0.1"]))
    assert reward(["#### 7", "#### 8", r"\boxed{7}"], ["7"] * 3) == [1, 0.1, 0]
    code, _, error = vlnorm(
        "data", cases / "files/dapo_answer_line.parquet", "--task", "math", "--answer_form", "hashes"
    )
    assert (code, "ask for the form `answer_line`" in error) == (2, True)


@pytest.mark.parametrize(("task", "name"), [("math", "rows.xlsx"), ("countdown", "reasoning_gym_countdown.jsonl")])
def test_chat_prompts_hold_no_script(rows, task, name):
    system, user = rows(name, task=task, chat_prompts=True, system_prompt="Be brief.").dataset[0]["prompt"]
    assert (system, user["role"]) == ({"role": "system", "content": "Be brief."}, "user")
    assert not any(word in user["content"] for word in ("Below", "User:", "Assistant:", "<think>"))
    with pytest.raises(InputError, match="chat_prompts: true"):
        rows(name, task=task, system_prompt="Be brief.")


@pytest.mark.parametrize(
    ("ending", "chat", "warning"),
    [
        ("{{ eos_token }}", "false", "a chat model"),
        ("", "true", "a base model"),
        ("", "false", None),
        ("{{ eos_token }}", "true", None),
    ],
)
def test_a_prompt_style_that_does_not_fit_the_model_is_named(
    vlnorm, small_run, tmp_path, caplog, ending, chat, warning
):
    model = shutil.copytree(model_path("starter"), tmp_path / "model")
    (model / "chat_template.jinja").write_text("{% for m in messages %}{{ m.content }}" + ending + "{% endfor %}")
    assert vlnorm("train", *small_run, "--model_name_or_path", model, "--chat_prompts", chat, "--max_steps", 1)[0] == 0
    assert f"looks like {warning}" in caplog.text if warning else "looks like" not in caplog.text


@pytest.mark.parametrize(
    ("name", "keys", "golds", "note"),
    [
        ("math_solutions.jsonl", {}, ["2, 7", "7", "8", "9"], ""),
        ("list_gold_two_parts.jsonl", {}, ["2", "84"], "1 row with a list of golds that differ"),
        ("list_gold_two_parts.jsonl", {"list_golds": "parts"}, ["2, 7", "84"], ""),
        ("numina15_proof_gold.parquet", {}, THREE, "2 rows dropped for a placeholder"),
        ("folder_csv", {}, ["12157665459056928801", "2.5"], ""),
        ("decimal_comma_thousands_points.csv", {"decimal_comma": True}, ["84", "0.375", "2550", "2468.5"], ""),
        ("rows.jsonl.gz", {}, THREE, ""),
        ("rows.xlsx", {}, THREE, ""),
        ("pandas_default.json", {}, THREE, ""),
        ("shards", {}, THREE * 2, ""),
        ("shards/*.parquet", {}, THREE * 2, ""),
    ],
)
def test_golds(rows, name, keys, golds, note):
    data = rows(name, **keys)
    assert data.values("answer") == golds
    assert [text[: len(note)] for text in data.notes] == [note] * bool(note)


def test_golds_in_text_and_other_frames(rows, tmp_path):
    frame = pandas.DataFrame({"problem": ["a", "b", "c"], "answer": ['["-4, 3"]', "['7', '7.0']", "[1, 2]"]})
    for orient in ("index", "split"):
        frame.to_json(tmp_path / f"{orient}.json", orient=orient)
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress(frame.to_csv().encode()))
    frame[::-1].to_json(tmp_path / "columns.json")
    for name in ("index.json", "split.json", "columns.json", "x.csv.gz"):
        data = rows(tmp_path / name)
        assert (data.values("answer"), data.notes) == (["-4, 3", "7", "[1, 2]"], [])


@pytest.mark.parametrize(
    ("text", "stops"),
    [
        ("a;2,5", True),
        ("a;2.550", True),
        ('a,"0,375"', True),
        ("a\t2,5", True),
        ("a;2,5\nb;0.5", False),
        ('a,"1,200"', False),
    ],
)
def test_a_possible_decimal_comma_stops_the_run(vlnorm, tmp_path, text, stops):
    (tmp_path / "x.csv").write_text(f"problem{text[1]}answer\n{text}\n")
    assert ("decimal_comma: true" in vlnorm("data", "x.csv", "--task", "math")[2]) == stops
    assert vlnorm("data", "x.csv", "--task", "math", "--decimal_comma", "false")[0] == 0


def test_a_list_of_files(vlnorm, cases):
    files = sorted(map(str, (cases / "files/shards").iterdir()))
    task = load_recipe("math_smoke", ["--dataset_name", *files, "--eval_datasets", *files]).task
    data = RecipeData(task, None, None)
    data.read_evaluation()
    assert len(data.read_train().places) == len(data.eval_dataset()) == 6
    assert "absent.csv does not exist" in vlnorm("data", files[0], "absent.csv", "--task", "math")[2]
    assert "No file matches" in vlnorm("data", "*.csv", "--task", "math")[2]


def test_no_held_out_question_is_trained_on(cases):
    task = TaskArguments("math", str(cases / "files/dapo_repeated.parquet"))
    data = RecipeData(task, AutoTokenizer.from_pretrained(model_path("starter")), 1000)
    data.read_evaluation()
    held, trained = list(data.eval_dataset()["prompt"]), data.train.values("prompt")
    assert (len(held), len(set(held)), len(trained), set(held) & set(trained)) == (2, 2, 360, set())


def test_word_problems_are_right_and_their_splits_apart():
    train, test = (read_for(TaskArguments("math"), Source("generated:words", split)) for split in ("train", "test"))
    assert not set(train.values("question")) & set(test.values("question"))
    for question, answer in zip(test.values("question"), test.values("answer"), strict=True):
        a, b = (int(character) for character in question if character.isdigit())
        assert int(answer) == (a - b if "left" in question or "stay" in question else a + b) > 0


def test_the_sheet_with_the_table_is_read(rows, tmp_path):
    with pandas.ExcelWriter(tmp_path / "x.xlsx") as book:
        pandas.DataFrame({"exported": ["today"]}).to_excel(book, sheet_name="Notes")
        pandas.DataFrame({"problem": ["a"], "answer": [0.375]}).to_excel(book, sheet_name="Rows")
    data = rows(tmp_path / "x.xlsx")
    assert (data.values("answer"), data.notes) == (["0.375"], ["Only the sheet 'Rows' is read, of 2."])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("rows.jsonl", '{"problem": "A", "answer": "\\frac{3}{7}"}\n{"problem": "B", "answer": "4\\times10^3"}\n'),
        ("rows.csv", 'problem,answer\nA,\frac{3}{7}\nB,"4\times10^3"\n'),
    ],
)
def test_golds_damaged_by_a_string_escape_are_repaired_and_reported(vlnorm, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    out = vlnorm("data", name, "--task", "math")[1]
    assert ("Its answer: \\frac{3}{7}" in out, "2 rows with a gold whose" in out) == (True, True)
