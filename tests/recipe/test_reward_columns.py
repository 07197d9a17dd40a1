import functools
from pathlib import Path

import pytest
from harness import make_trainer
from projects import project, seen, write_rows

from vlnorm_trl.data.reader import read
from vlnorm_trl.data.sources import Source
from vlnorm_trl.data.tasks import TASKS
from vlnorm_trl.errors import InputError
from vlnorm_trl.recipe.reward_columns import hand_over_columns
from vlnorm_trl.recipe.task_settings import TaskArguments


def handed(folder, rewards, row=None, task="custom", environment=None, **keys):
    write_rows([row or {"prompt": "Q", "Label": "A"}], folder / "rows.jsonl")
    data = read(Source(str(folder / "rows.jsonl")), TASKS[task])
    hand_over_columns([data], rewards, environment, TaskArguments(task=task, **keys))
    return data.dataset[0]


def test_a_table_trains_under_its_own_spelling(vlnorm):
    Path("quiz.csv").write_text("Question,A,B,Label\n" + "".join(f"Which is {n}?,{n},{n + 1},A\n" for n in range(16)))
    recipe = project(dataset_name="quiz.csv", prompt_template="{Question} A) {A} B) {B}", max_steps=1)
    assert vlnorm("train", *recipe)[0] == 0
    (columns,) = seen()
    number = int(columns["A"][0])
    assert columns["prompts"][0] == f"Which is {number}? A) {number} B) {number + 1}"
    assert columns["Label"] == columns["label"] == ["A"] * 8


def test_a_missing_column_is_refused_before_the_model_loads_and_the_retry_trains(vlnorm, monkeypatch):
    recipe = project(reward_funcs=["mine.scaled"], max_steps=1)
    with monkeypatch.context() as patched:
        patched.setattr("vlnorm_trl.recipe.assembly.load_model", lambda *_: pytest.fail("the model would load"))
        code, _, error = vlnorm("train", *recipe)
    assert code == 2 and "`scaled` needs the column `factor`" in error and "Its columns are: task" in error
    assert vlnorm("train", *recipe, "--reward_funcs", "mine.alternate")[0] == 0


def test_spellings(tmp_path):
    row = {"Problem": "Q", "Answer": "1", "Meta": {"x": [1, 2.5]}, "Completions": 3, "Image": "no file"}
    got = handed(tmp_path, [lambda completions, META, **_: None], row, "math")
    assert got["Problem"] == got["problem"] == got["question"] == "Q" and got["Answer"] == got["answer"] == "1"
    assert got["Meta"] == got["meta"] == got["META"] == row["Meta"]
    assert "completions" not in got and "image" not in got


def test_no_spelling_is_added_that_an_environment_would_fail_on(tmp_path):
    class Strict:
        def reset(self, prompt, Label): ...

    assert list(handed(tmp_path, [], environment=Strict)) == ["prompt", "Label"]


def decorated(function, **supplied):
    @functools.wraps(function)
    def wrapper(*arguments, **columns):
        return function(*arguments, **columns, **supplied)

    return wrapper


def by_name(completions, verdicts, **_): ...


async def awaited(completions, *, verdicts, **_): ...


def by_key(completions, **kwargs):
    return [float(text == verdict) for text, verdict in zip(completions, kwargs["verdicts"], strict=True)]


class Judge:
    def __call__(self, completions, **columns):
        return columns["verdicts"]


@pytest.mark.parametrize("reward", [by_name, awaited])
def test_a_reward_that_needs_a_column_is_refused(tmp_path, reward):
    with pytest.raises(InputError, match="needs the column `verdicts`"):
        handed(tmp_path, [reward])


@pytest.mark.parametrize("reward", [by_key, Judge(), decorated(by_name)])
def test_what_a_signature_does_not_show_is_named_at_the_first_call(tiny, tmp_path, reward):
    with pytest.raises(InputError, match=r"first call.*'verdicts'.*The columns are: number"):
        make_trainer(tiny, tmp_path, extras={"reward_funcs": reward}).train()


@pytest.mark.parametrize(
    "reward",
    [
        *(decorated(by_name, verdicts=[]), "a/reward-model", functools.partial(by_name, verdicts=[])),
        lambda prompts, completion_ids, trainer_state, log_metric, verdicts=None, **_: None,
    ],
)
def test_a_sound_reward_is_not_refused(tmp_path, reward):
    assert handed(tmp_path, [reward])["label"] == "A"


@pytest.mark.parametrize("key", ["rollout_func", "trainer_class"])
def test_code_that_can_add_columns_is_not_refused(tmp_path, key):
    assert handed(tmp_path, [by_name], **{key: "mine.own"})["label"] == "A"


def test_an_empty_cell_that_the_reward_needs_is_reported(tmp_path):
    (tmp_path / "x.csv").write_text("prompt,Verdicts\nQ1,A\nQ2,\n")
    data = read(Source(str(tmp_path / "x.csv")), TASKS["custom"])
    hand_over_columns([data], [by_name], None, TaskArguments(task="custom"))
    assert data.notes == ["1 row kept, with an empty `verdicts`, which the reward needs (line 3: 'Q2')."]
