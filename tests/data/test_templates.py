import json
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from projects import project, seen, write_rows

from vlnorm_trl.data import checks, templates
from vlnorm_trl.data.reader import read
from vlnorm_trl.data.sources import Source
from vlnorm_trl.data.tasks import TASKS
from vlnorm_trl.errors import InputError
from vlnorm_trl.recipe.settings import recipe_values

ROW = {"Body": "Ann has {A}.", "Question": "How many?", "A": 1.5, "Option B": ["é", "y"], "Answer": 7, "solution": "7!"}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def data_of(template, task="math", rows=(ROW,), **options):
    write_rows(rows)
    return read(Source("rows.jsonl"), TASKS[task], template, **options)


@pytest.mark.parametrize("task", ["math", "custom"])
@pytest.mark.parametrize(
    ("template", "prompt"),
    [
        ("{Body} {Question}", "Ann has {A}. How many?"),
        ("{question} {a} {option b} {Option B.1}", 'How many? 1.5 ["é", "y"] y'),
        (r'{question} \boxed{} {"answer": "A"} {x} {1, 2} { }', r'How many? \boxed{} {"answer": "A"} {x} {1, 2} { }'),
        (
            r"{question} \boxed{answer} \boxed{solution} \sqrt{{A}}",
            r"How many? \boxed{answer} \boxed{solution} \sqrt{1.5}",
        ),
        (r"{question}\n{A}", r"How many?\n1.5"),
    ],
)
def test_a_template_names_any_column(task, template, prompt):
    data = data_of(template, task)
    assert (data.prompts(), len(data.notes)) == ([prompt], 1)


@pytest.mark.parametrize(
    ("task", "template", "prompt", "note"),
    [
        ("math", "{question} {Answer}", "How many? {Answer}", "may give the answer away"),
        ("math", "{question} {solution}", "How many? {solution}", "may give the answer away"),
        ("custom", "{question} {Answer}", "How many? 7", "it can be copied"),
        ("math", r"{question} \frac{1}{a}", r"How many? \frac{1}{a}", "write `{{a}}`"),
        ("math", "{Body}", "Ann has {A}.", "leaves out the column `question`"),
    ],
)
def test_doubtful_braces_are_reported(task, template, prompt, note):
    data = data_of(template, task)
    assert data.prompts() == [prompt] and len(data.notes) == 2 and note in data.notes[1]


@pytest.mark.parametrize(
    ("task", "template", "cause"),
    [
        ("custom", "Solve {Qestion}", "names no column.*leaves {Qestion} as text"),
        ("math", "Solve", "lacks {question}"),
    ],
)
def test_a_template_without_a_question_is_refused(task, template, cause):
    with pytest.raises(InputError, match=cause):
        data_of(template, task)


@given(st.lists(st.sampled_from(["{question}", "{", "}", "{answer}", "{x}", "\\boxed", " ", '"a": ', "{}", "\n"])))
def test_a_template_without_other_columns_has_only_its_field_replaced(pieces):
    text, row = "{question}" + "".join(pieces), {"question": "Q {x}", "answer": "1"}
    template = templates.match(text, TASKS["math"], {name: name for name in row}, [row], "rows")
    assert template.render(row, {}) == text.replace("{question}", "Q {x}")


@pytest.mark.parametrize(
    ("template", "row", "prompt", "line"),
    [
        (
            r"\sqrt{2} {question} {Boyd}",
            {},
            r"\sqrt{2} Q {Boyd}",
            "{question} from `question`, and leaves {Boyd}, {2} as",
        ),
        ("{problem} {question}", {"problem": "P"}, "P P", "{problem} from `problem`, {question} from `problem`, and"),
        ("x^{n} {question}", {"n": 7}, "x^7 Q", "{n} from `n`"),
        ("{option.a} {question}", {"Option.A": "four"}, "four Q", "leaves no braces as text"),
        ("{price:.2f} {question}", {"price": 3.5}, "{price:.2f} Q", "leaves {price:.2f} as text"),
        ("{question}" + "".join(rf"\frac{{{n}}}{{2}}" for n in range(400)), {}, None, "{11}, 388 more as text"),
    ],
)
def test_one_line_says_which_braces_were_filled(template, row, prompt, line):
    data = data_of(template, rows=[{"question": "Q", "answer": 4} | row])
    assert line in data.notes[0] and prompt in (None, data.prompts()[0])


def test_a_template_of_messages(vlnorm):
    turns = [
        {"role": "system", "content": "{A}"},
        {"role": "assistant", "content": "no"},
        {"role": "user", "content": "{Body}"},
    ]
    expected = [turn | {"content": text} for turn, text in zip(turns, ["1.5", "no", "Ann has {A}."], strict=True)]
    recipe = project(rows=[ROW], prompt_template=turns)
    assert json.loads(vlnorm("data", *recipe, "--jsonl")[1])["prompt"] == expected
    for written, template in {json.dumps(turns): turns, "[INST] {A}": "[INST] {A}", "[{A}]": "[{A}]"}.items():
        assert recipe_values(recipe[1], ["--prompt_template", written])["prompt_template"] == template
    assert (
        "Message 1 of `prompt_template` needs"
        in vlnorm("data", *project(rows=[ROW], prompt_template=[{"role": "user"}]))[2]
    )


def test_other_tasks_and_layouts():
    puzzle = {"numbers": "1 2", "target": 3, "hint": "add", "answer": "1+2"}
    assert data_of("{numbers}={target} {hint} {answer}", "countdown", [puzzle]).prompts() == ["[1, 2]=3 add {answer}"]
    assert data_of("{input}!", "math", [{"input": "Q", "answer": 1}]).prompts() == ["Q!"]
    assert data_of("{prompt}!", "custom", [{"prompt": "Q"}], chat=True).prompts() == [
        [{"role": "user", "content": "Q!"}]
    ]
    pair = [{"from": "human", "value": "Q"}, {"from": "assistant", "ground_truth": {"value": "42"}}]
    assert data_of("{question} 10^{1}", "math", [pair] * 3).prompts() == ["Q 10^{1}"] * 3
    with pytest.raises(InputError, match=r"prompt\.0\.content"):
        data_of("{prompt}!", "custom", [{"prompt": [{"role": "user", "content": "Q"}]}])


def test_empty_cells_and_a_column_that_appears_late():
    rows = [{"question": "Q"}] * 150 + [{"question": "Q", "hint": "H"}, {"question": " ", "hint": "H"}]
    data = data_of("{question}/{hint}", "custom", rows)
    assert data.prompts() == ["Q/"] * 150 + ["Q/H"]
    assert [note.split(" (")[0] for note in data.notes[1:]] == [
        "1 row dropped as incomplete",
        "150 rows kept, with an empty cell in a column that the template names",
    ]


def test_a_title_and_a_footer_are_no_questions():
    Path("x.csv").write_text("My quiz, second draft\nStem;Left;Label\nQ;1;A\nLast changed in May\n")
    assert read(Source("x.csv"), TASKS["custom"], "{Stem} {Left}").prompts() == ["Q 1"]


def test_a_question_is_all_that_the_template_names():
    rows = [{"Body": f"Ann has {n}.", "Question": "How many?", "Answer": n, "hint": "Count."} for n in range(3)]
    data, with_hints = (data_of(text, rows=rows) for text in ("{Body} {Question}", "{hint} {Question} {Body}"))
    assert checks.rows_by_question(data) == [[0], [1], [2]]
    shared = [[bool(set(one) & set(other)) for other in with_hints.fingerprints] for one in data.fingerprints]
    assert shared == [[True, False, False], [False, True, False], [False, False, True]]
    assert set(data_of("{question}").fingerprints[0]) < set(data_of("{question} {A}").fingerprints[0])


def test_every_set_needs_the_templates_columns(vlnorm):
    write_rows([{"x": 1}], "test.jsonl")
    keys = {"prompt_template": "{x}+{y}=", "eval_datasets": "test.jsonl", "eval_strategy": "steps"}
    code, _, error = vlnorm("train", *project(rows=[{"x": n, "y": 1} for n in range(8)], **keys))
    assert code == 2 and "`y`, which" in error and "test.jsonl lacks" in error


@pytest.mark.parametrize("was_filled", [True, False])
def test_a_stored_run_keeps_its_prompts(vlnorm, was_filled):
    rows = [{"question": f"{n}+", "a": "1", "answer": n + 1} for n in range(16)]
    recipe = project(rows=rows, task="math", prompt_template="{question}{a}", save_steps=1, max_steps=1)
    assert vlnorm("train", *recipe, *([] if was_filled else ["--fill_columns", "false"]))[0] == 0
    if not was_filled:  # as a run stored it that could not fill in columns
        stored = yaml.safe_load(Path("run/recipe.yaml").read_text())
        del stored["fill_columns"]
        Path("run/recipe.yaml").write_text(yaml.safe_dump(stored))
    for steps in (2, 3):
        code, out, _ = vlnorm("train", *recipe, "--max_steps", steps, "--resume_from_checkpoint", "true")
        assert code == 0 and ("fill_columns" in out) != was_filled
    assert vlnorm("eval", "--model", "run", "--eval_datasets", "rows.jsonl", "--max_eval_questions", 1)[0] == 0
    endings = {prompt.partition("+")[2] for call in seen() for prompt in call["prompts"]}
    assert endings == {"1" if was_filled else "{a}"}
    assert all(list(change["changed"]) == ["max_steps"] for change in json.loads(Path("run/changes.json").read_text()))
