import doctest
import hashlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from projects import project
from scipy import stats

from vlnorm_trl.analysis import paired
from vlnorm_trl.analysis.paired import paired_change

RIGHT, WRONG, UNREADABLE = r"\boxed{1}", r"\boxed{2}", "<script>\x1b[2J it is 1 \ud800"


def write_evaluation(folder, sets, reward="math_reward", **more):
    """With only the keys that every release of `vlnorm eval` writes."""
    lines = [
        {"set": name, "question": number, "prompt": prompt, "completion": text, "length": 4}
        | {"truncated": text == UNREADABLE, "score": text and float(text == RIGHT), "reward": 0.0}
        for name, questions in sets.items()
        for number, (prompt, texts) in enumerate(questions.items())
        for text in texts
    ]
    Path(folder).mkdir(parents=True)
    Path(folder, "completions.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    Path(folder, "scores.json").write_text(json.dumps({"model": "m", f"eval_rewards/{reward}/mean": 0.5, **more}))


def numbers():
    return json.loads(Path("report/evaluations.json").read_text())["comparisons"][0]


def test_on_many_questions_the_interval_is_the_paired_t_interval():
    before, after = np.random.default_rng(0).binomial(4, [[0.3] * 300, [0.4] * 300]) / 4
    change = paired_change(list(before), list(after))
    assert (change.low, change.high) == pytest.approx(tuple(stats.ttest_rel(after, before).confidence_interval()))
    assert doctest.testmod(paired) == (0, 3)


@pytest.mark.parametrize("count", range(1, 9))
def test_questions_that_all_improve_are_beyond_noise_when_the_sign_test_says_so(count):
    assert paired_change([0] * count, [1] * count).is_beyond_noise == (stats.binomtest(count, count).pvalue < 0.05)


@pytest.mark.parametrize("count", [2, 8, 30, 200])
@pytest.mark.parametrize(("old", "new", "k"), [(0.3, 0.3, 8), (0.0, 0.03, 1), (0.02, 0.95, 1), (0.2, 0.5, 2)])
def test_the_interval_holds_the_true_change(count, old, new, k):
    random = np.random.default_rng(0)
    changes = [paired_change(*(list(random.binomial(k, p, count) / k) for p in (old, new))) for _ in range(200)]
    assert np.mean([change.low <= new - old <= change.high for change in changes]) >= 0.92


def test_the_report_pairs_questions_by_their_prompts(vlnorm):
    before = {"a": [UNREADABLE, UNREADABLE], "b": [RIGHT, WRONG], "c": [RIGHT, RIGHT], "unscored": [None, None]}
    after = {"new": [RIGHT, RIGHT], "c": [WRONG, RIGHT], "b": [RIGHT, RIGHT], "a": [RIGHT, WRONG], "unscored": [RIGHT]}
    write_evaluation("before", {"eval": before}, settings={"temperature": 1})
    write_evaluation("after", {"mine": after}, settings={"temperature": 0.5})
    code, out, _ = vlnorm("report", "before", "after/scores.json")
    found = numbers()["sets"]["eval"]
    keys = ("avg", "pass", "readable", "right_of_readable", "truncated")
    expected = [1 / 2, 2 / 3, 2 / 3, 1, 2 / 3, 1, 3 / 4, 2 / 3, 1 / 3, 0]
    assert [found[key][when] for key in keys for when in ("before", "after")] == pytest.approx(expected)
    assert [[example["prompt"] for example in numbers()[way]["examples"]] for way in ("better", "worse")] == [
        ["a", "b"],
        ["c"],
    ]
    assert code == 0 and "too few questions" in out and "2 of the 5 questions of after" in out
    assert "`temperature` is 1 before and 0.5 after" in out and "\x1b" not in out
    page = Path("report/report.html").read_text()
    assert "&lt;script&gt;" in page and "<script>" not in page and WRONG in page


def test_several_sets_another_k_and_another_reward(vlnorm):
    write_evaluation("before", {"x": {"a": [RIGHT, *[WRONG] * 3]}, "y": {"a": [WRONG] * 4}}, "own")
    write_evaluation("after", {"x": {"a": [WRONG] * 2}, "y": {"a": [RIGHT] * 2}}, "own")
    code, out, _ = vlnorm("report", "after", "before", "--baseline", "before")
    passes = {name: (of_set["pass"]["before"], of_set["pass"]["after"]) for name, of_set in numbers()["sets"].items()}
    assert code == 0 and passes == {"x": (0.5, 0), "y": (0, 1), "all sets": (0.25, 0.5)}
    assert "Pass@2" in out and "readable" not in out


@pytest.mark.parametrize(
    ("paths", "cause"),
    [
        (["scores/a"], "a comparison takes two"),
        (["scores"], "There are scores/a, scores/b"),
        (["scores/a", "scores/b"], "no question in common"),
        (["scores/a", "absent"], "absent does not exist"),
        (["scores/a", "run"], "vlnorm eval --model run"),
        (["scores/a", "cut"], "cut/completions.jsonl is not as `vlnorm eval` wrote it"),
    ],
)
def test_what_cannot_be_compared_is_refused(vlnorm, paths, cause):
    for folder in ("scores/a", "scores/b", "cut", "run"):
        write_evaluation(folder, {"eval": {folder: [RIGHT]}})
    Path("run/completions.jsonl").rename("run/metrics.jsonl")
    Path("cut/completions.jsonl").write_text('{"set": "ev')
    code, _, error = vlnorm("report", *paths)
    assert code == 2 and cause in error


def test_real_evaluations_under_other_prompts(vlnorm):
    small = ("eval", "--config", "quickstart", "--max_eval_questions", 4, "--num_generations_eval", 2)
    assert vlnorm(*small, "--output_dir", "whole")[0] == 0
    cut = ("--max_completion_length", 4, "--prompt_template", " {nums}={target}<think>")
    assert vlnorm(*small, *cut, "--output_dir", "cut")[0] == 0
    code, out, _ = vlnorm("report", "whole", "cut")
    found = numbers()["sets"]["eval"]
    assert code == 0 and "The prompts of 4 questions differ" in out and "`max_completion_length` is" in out
    assert found["avg"]["before"] == json.loads(Path("whole/scores.json").read_text())["eval_avg@2"]
    assert found["readable"]["before"] > 0.5 and (found["readable"]["after"], found["truncated"]["after"]) == (0, 1)


def test_the_closing_message_gives_the_interval_also_after_resuming(vlnorm):
    Path("by_step.py").write_text(
        "def reward(prompts, trainer_state, **_):\n"
        "    return [float(int(prompt.split('+')[0]) < 6 * trainer_state.global_step) for prompt in prompts]\n"
    )
    keys = {"eval_strategy": "steps", "eval_steps": 1, "save_steps": 1, "eval_datasets": "rows.jsonl"}
    recipe = project(reward_funcs=["by_step.reward"], max_steps=1, max_completion_length=2, **keys)

    elsewhere = ("--output_dir", "branch")

    def closing_message(*more):
        code, out, _ = vlnorm("train", *recipe, *more)
        assert code == 0
        return out

    assert "+0.375 on 16 questions" in closing_message()
    interval = paired_change([0] * 16, [1] * 12 + [0] * 4).interval
    out = closing_message("--max_steps", 2, "--resume_from_checkpoint", "true")
    assert re.search(rf"eval_avg@4 +0.000 +0.750 +\+0.750 +{re.escape(interval)}", out) and "rose beyond noise" in out
    assert interval in closing_message("--max_steps", 2, "--resume_from_checkpoint", "run/checkpoint-1", *elsewhere)
    shutil.rmtree("run/_evaluations")  # as in a run that never kept them
    out = closing_message("--max_steps", 3, "--resume_from_checkpoint", "true")
    assert re.search(r"eval_avg@4 +0.000 +1.000", out) and "cannot be paired" in out
    digests = [hashlib.blake2b(ascii(f"{n}+{n + 1}=").encode(), digest_size=6).hexdigest() for n in range(16)]
    by_an_earlier_release = {"step": 0, "sets": {"eval": {f"{digest}-1": [0.0] * 4 for digest in digests}}}
    Path("run/_question_scores.jsonl").write_text(json.dumps(by_an_earlier_release) + "\n")
    assert "+1.000 on 16 questions" in closing_message("--max_steps", 4, "--resume_from_checkpoint", "true")


def write_table(folder, rows, **summary):
    plain = {"set": "eval", "prompt": "Which?", "completion": "", "length": 1, "truncated": False, "has_answer": None}
    Path(folder).mkdir()
    lines = [json.dumps(plain | {"question": number} | row) + "\n" for number, row in enumerate(rows)]
    Path(folder, "completions.jsonl").write_text("".join(lines))
    Path(folder, "scores.json").write_text(json.dumps(summary))


def test_questions_are_paired_by_what_they_are_and_repeats_count_once(vlnorm):
    for folder, pictures in {"a": "xyz" * 20, "b": "zyx" * 20, "others": "uvw"}.items():
        write_table(folder, [{"fingerprint": one, "score": float(one == "x" or folder == "b")} for one in pictures])
    assert "no question in common" in vlnorm("report", "a", "others")[2]
    assert "within noise: +0.667 on 3 questions" in vlnorm("report", "a", "b")[1]


@pytest.mark.parametrize(
    ("key", "value", "counts"),
    [
        ("solved_threshold", "none", True),
        ("generation_kwargs", "{min_new_tokens: 2}", True),
        ("learning_rate", 1, False),
    ],
)
def test_every_setting_that_bears_on_a_score_is_compared(vlnorm, key, value, counts):
    recipe = project(eval_datasets="rows.jsonl", max_eval_questions=1)
    assert (
        vlnorm("eval", *recipe, "--output_dir", "a")[0]
        == vlnorm("eval", *recipe, "--output_dir", "b", f"--{key}", value)[0]
        == 0
    )
    assert re.findall(r"`(\w+)` is .* before and", vlnorm("report", "a", "b")[1]) == [key] * counts


@pytest.mark.parametrize(
    ("respond", "labels", "alert"),
    [
        (
            lambda n, label: "Defect.",
            "defect late lost",
            '12 of 12 responses say "defect", which is the `answer` of only 4',
        ),
        (lambda n, label: f'{{"order": {n}, "kind": "defect"}}', "defect late lost", '12 of 12 responses say "defect"'),
        (lambda n, label: "No idea", "defect late lost", '12 of 12 responses are "no idea"'),
        (lambda n, label: label, "defect late lost", None),
        (lambda n, label: f"Not late or lost, {n}: {label}", "defect late lost", None),
        (lambda n, label: "fine", "fine " * 11 + "defect", None),
    ],
)
def test_the_report_opens_with_a_collapse(vlnorm, respond, labels, alert):
    system, answers = "A long system prompt. " * 20, (labels.split() * 4)[:12]
    for folder, response in {"a": lambda n, label: f"{n}", "b": respond}.items():
        rows = [
            {"prompt": f"{system}\nOrder {n}", "completion": response(n, label), "columns": {"answer": label}}
            | {"score": float(folder == "b" and label == "defect"), "rewards": {"exact": float(folder == "b")}}
            for n, label in enumerate(answers)
        ]
        write_table(folder, rows, group_by="answer")
    first_line = vlnorm("report", "a", "b")[1].splitlines()[0]
    page = Path("report/report.html").read_text()
    assert (alert or "Before: ") in first_line and ('role="alert"' in page) == bool(alert)
    assert page.count(system) == 1 and all(part in page for part in ("Reference answer", "reward exact", "<img"))
    assert numbers()["groups"]["defect"]["change"] == 1
