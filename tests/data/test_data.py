import csv
import io
import json

import pytest
from datasets import Dataset, DatasetDict

from vlnorm_trl.data.puzzles import distinct_puzzles
from vlnorm_trl.data.reader import read
from vlnorm_trl.data.sources import Source
from vlnorm_trl.data.tasks import TASKS
from vlnorm_trl.errors import InputError

ANSWERS = ["025", "1e5", "1/2", "NA", "12345678901234567890", "3,5,7"]
ROWS = [{"problem": f'Café {n}; is "{{x}}", {{question}}\nhere?', "answer": a} for n, a in enumerate(ANSWERS)]


def rows_of(path, task="math", template=None, **source):
    return read(Source(str(path), **source), TASKS[task], template).dataset.to_list()


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def jsonl(rows):
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


def table(delimiter=",", header=("problem", "answer")):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([header, *(row.values() for row in ROWS)])
    return text.getvalue()


SAVED_AS = {
    "plain.jsonl": jsonl(ROWS),
    "lines.json": jsonl(ROWS),
    "array.json": json.dumps(ROWS, indent=2),
    "wrapped.json": json.dumps({"data": ROWS}),
    "bom.jsonl": jsonl(ROWS).encode("utf-8-sig"),
    "blank.jsonl": "\n" + jsonl(ROWS).replace("}\n", "}\r\n\r\n"),
    "upper.jsonl": jsonl({key.upper(): value for key, value in row.items()} for row in ROWS),
    "plain.csv": table(),
    "plain.tsv": table("\t"),
    "utf16.tsv": table("\t").encode("utf-16"),
    "unmarked.csv": table().encode("utf-16-le"),
    "excel.CSV": ("sep=;\nMy problems;\n;\n" + table(";", (" Problem", "ANSWER ")) + ";\n\n")
    .replace("\n", "\r\n")
    .encode("cp1252"),
}


@pytest.mark.parametrize("name", [*SAVED_AS, "x.parquet", "saved", "saved_dict", "hub_layout"])
def test_every_format_gives_the_same_rows(tmp_path, name):
    path, dataset = tmp_path / name, Dataset.from_list(ROWS)
    if name in SAVED_AS:
        write(path, SAVED_AS[name])
    elif name.startswith("saved"):
        (dataset if name == "saved" else DatasetDict(test=dataset)).save_to_disk(path)
    else:
        dataset.to_parquet(path / "data/test-00000-of-00001.parquet" if name == "hub_layout" else path)
    expected = [
        {"prompt": rf"{r['problem']} \boxed{{}} {{answer}}", "question": r["problem"], "answer": r["answer"]}
        for r in ROWS
    ]
    assert rows_of(path, template=r"{question} \boxed{} {answer}") == expected


def test_json_numbers_keep_their_spelling_and_extra_columns_their_type(tmp_path):
    spellings = ["1e5", '"025"', "1.50", "12345678901234567890", "0", '["a", "b"]']
    text = "".join(f'{{"question": "q", "answer": {a}, "weight": 0.5, "completions": 2}}\n' for a in spellings)
    rows = rows_of(write(tmp_path / "x.jsonl", text))
    assert [row["answer"] for row in rows] == ["1e5", "025", "1.50", "12345678901234567890", "0", "a"]
    assert (rows[0]["weight"], rows[0]["source_completions"]) == (0.5, 2)


@pytest.mark.parametrize(
    "record",
    [
        {"question": "Q", "answer": "Add them.\n#### 42"},
        {"problem": "Q", "solution": r"First \boxed{1}, then \boxed{42}."},
        {"prompt": [{"from": "user", "value": "Q"}], "final_answer": "42"},
        [{"from": "human", "value": "Q"}, {"from": "assistant", "ground_truth": {"value": "42"}}],
        {"0": {"from": "human", "value": "Q"}, "1": {"from": "assistant", "ground_truth": {"value": "42"}}},
    ],
)
@pytest.mark.parametrize("count", [1, 2])
def test_known_layouts(tmp_path, record, count):
    rows = rows_of(write(tmp_path / "x.jsonl", jsonl([record] * count)), template="<{question}>")
    assert [(row["prompt"], row["answer"]) for row in rows] == [("<Q>", "42")] * count


def test_verl_prompts_are_not_wrapped_twice(tmp_path):
    record = {"prompt": [{"role": "user", "content": "Written."}], "reward_model": {"ground_truth": "42"}}
    Dataset.from_list([record]).to_parquet(tmp_path / "x.parquet")
    assert rows_of(tmp_path / "x.parquet") == [{**record, "prompt": "Written.", "answer": "42"}]
    with pytest.raises(InputError, match="twice"):
        rows_of(tmp_path / "x.parquet", template="Solve {question}")


def test_column_mapping_and_row_range(tmp_path):
    path = write(tmp_path / "x.jsonl", jsonl({"Aufgabe": f"Q{n}", "meta": {"gold": n}} for n in range(5)))
    rows = rows_of(path, columns={"question": "Aufgabe", "answer": "meta.gold"}, split="train[1:3]")
    assert [(row["question"], row["answer"]) for row in rows] == [("Q1", "1"), ("Q2", "2")]


def test_typed_nums(tmp_path):
    path = write(tmp_path / "x.csv", 'Nums,Target\n"[1, 2, 3]",6\n1 2 3,6.0\n[1 2 3], 6\n"1,2,3",6.0E+00\n')
    assert (
        rows_of(path, "countdown", "{nums}={target}") == [{"prompt": "[1, 2, 3]=6", "nums": [1, 2, 3], "target": 6}] * 4
    )


def test_file_from_a_hub_data_set(hub):
    hub.repos["owner/set"] = {"rows.json": json.dumps(ROWS).encode()}
    assert [row["answer"] for row in rows_of("hf://datasets/owner/set/rows.json")] == ANSWERS


BAD_FILES = [
    ("x.csv", "nums,target\n1 2,3\n1 two,3\n", "line 3: `nums`"),
    ("x.csv", "nums,target\n1 2,3.5\n", "line 2: `target`"),
    ("x.csv", "nums,target\n1 2,1.000\n", "line 2: `target` .'1.000'"),
    ("x.csv", "nums,target\n1,2,3\n", "line 2: 3 cells under 2 columns"),
    ("x.csv", 'nums,target\n1 2,3\n"1 2,3\n1 2,3\n', "line 3: unexpected end"),
    ("x.csv", "nums,target,Target\n1 2,3,4\n", "two columns are named `target`"),
    ("x.csv", "values,target\n1 2,3\n", "no column for `nums`.*values, target"),
    ("x.csv", "nums,target,note\n1 2,3,é\n".encode() + b"1 2,3,\xe9\n", "line 3: byte 0xe9"),
    ("x.csv", "nums,target\n", "no rows"),
    ("x.jsonl", "", "is empty"),
    ("x.jsonl", '{"nums": [1, 2], "target": 3}\n{"nums": [1,\n', "line [23]: not valid JSON"),
    ("x.jsonl", '{"a": ' + "[" * 40 + "]" * 40 + "}", "line 1: the row is nested more than 32"),
    ("x.json", "[" * 10**6, "nested more than 32"),
    ("x.json", json.dumps([{"nums": "1" * 1_000_001}]), "row 1: the row holds more than 1,000,000"),
    ("x.parquet", "text", "cannot be read as Parquet"),
    ("x.xlsx", "PK", "cannot be read as a workbook"),
    ("x.json.gz", b"\x1f\x8b cut", "cannot be read"),
    ("x.ods", "PK", "no known format"),
]


@pytest.mark.parametrize(("name", "content", "cause"), BAD_FILES, ids=[cause for *_, cause in BAD_FILES])
def test_bad_files_are_named_with_row_and_cause(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        rows_of(write(tmp_path / name, content), "countdown")


def test_data_command_lists_each_column_once_with_its_spellings(vlnorm, tmp_path):
    write(tmp_path / "x.csv", "Text,Label,level\nQ1,A,1\n")
    out = vlnorm("data", "x.csv", "--task", "custom", "--prompt_template", "{Text}")[1]
    assert "passed to rewards: text (or Text), label (or Label), level\n" in out


def test_data_command(vlnorm, tmp_path):
    write(tmp_path / "x.csv", "problem,answer\nQ1,1\nQ2,\nQ3,\\frac{\nQ4,02-Jan\n")
    code, out, _ = vlnorm("data", "x.csv", "--task", "math")
    assert code == 0
    for expected in (
        "3 rows",
        "question <- problem",
        "User: Q1",
        "line 3: no answer",
        "cannot read",
        "line 5: '02-Jan'",
    ):
        assert expected in out
    _, out, error = vlnorm("data", "x.csv", "--task", "math", "--jsonl")
    assert [json.loads(line)["question"] for line in out.splitlines()] == ["Q1", "Q3", "Q4"]
    assert "1 row dropped" in error


def test_training_reports_long_prompts_bad_golds_and_leaks(vlnorm, small_run, tmp_path):
    write(tmp_path / "train.csv", f"problem,answer\nWhat is A?,1\nB,\\frac{{\n{'long ' * 20},3\n")
    write(tmp_path / "test.csv", "problem,answer\nC,1\nwhat  is a?,1\n")
    data = (
        "--dataset_name",
        "train.csv",
        "--eval_datasets",
        "test.csv",
        "--task",
        "math",
        "--prompt_template",
        "{question}",
    )
    code, out, _ = vlnorm("train", *small_run, *data, "--max_prompt_length", 30)
    assert code == 0
    assert "1 row dropped for a prompt of more than 30 tokens (line 4: 99)" in out
    assert "cannot read, so only the same text is accepted (line 3:" in out
    assert "the training set has the same question (line 3: 'what is a?')" in out


def test_generated_splits_share_no_puzzle_in_any_order():
    train, test = (rows_of("generated:3", "countdown", split=split) for split in ("train", "test"))
    train_keys, test_keys = ({(*sorted(row["nums"]), row["target"]) for row in rows} for rows in (train, test))
    assert (len(train_keys), len(test_keys), train_keys & test_keys) == (20_000, 256, set())
    assert all(10 <= p.target <= 100 and max(p.nums) < 100 for p in distinct_puzzles(200, (3, 4), held_out=False))


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("countdown/tinyzero_train.parquet", 8001, None),
        ("countdown/tinyzero_test.parquet", 2001, 55),
        ("math/orz_train_head.json", 1785, "n = 4"),
        ("math/orz_math500.json", 500, r"\left( 3, \frac{\pi}{2} \right)"),
        ("math/orz_aime2024.json", 30, None),
        ("math/amc_saved", 83, "142.0"),
        ("math/minerva_saved", 272, "9.6"),
        ("math/math500.jsonl", 500, r"\left( 3, \frac{\pi}{2} \right)"),
        ("math/amc.jsonl", 83, "142.0"),
        ("math/aime24.jsonl", 30, "204"),
        ("math/minerva_math.jsonl", 272, "1.6"),
    ],
)
def test_public_files_need_no_options(shared, name, count, first):
    rows = rows_of(shared / "data" / name, name.split("/")[0])
    assert len(rows) == count
    assert first in (None, rows[0].get("answer"), rows[0].get("target"))
    assert all(row["prompt"].count("Assistant:") == 1 for row in rows)
