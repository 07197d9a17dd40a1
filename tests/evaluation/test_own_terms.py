"""A user's own metrics and groups, what counts as solved, and the score that a run goes by."""

import json
from pathlib import Path

import pytest
from datasets import Dataset
from harness import first_token, logged, make_trainer, questions
from projects import project, write_rows
from scenarios import SCRIPT
from scripts_model import our_warnings

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.errors import InputError
from vlnorm_trl.runs.history import users_keys

# Under SCRIPT, these are solved 2, 1, 4, 0 and 2 times of 4.
KINDS = Dataset.from_list([{"prompt": str(n), "number": n, "kind": kind} for n, kind in enumerate("aabba")])


def evaluated(tiny, folder, sets=KINDS, compute_metrics=None, rewards=first_token, **options):
    extras = {"compute_metrics": compute_metrics, "reward_funcs": rewards}
    return make_trainer(tiny, folder, SCRIPT, extras=extras, **options).evaluate(sets)


@pytest.mark.parametrize("batch_size", [4, 16])
def test_metrics_come_from_the_whole_set(tiny, tmp_path, batch_size):
    def solved_of_b(prompts, completions, kind, rewards):
        assert (prompts, len(completions)) == ([str(n) for n in range(5) for _ in range(4)], 20)
        return {"b_solved": sum(reward for reward, own in zip(rewards["first_token"], kind, strict=True) if own == "b")}

    metrics = evaluated(tiny, tmp_path, KINDS, solved_of_b, eval_group_by="kind", per_device_eval_batch_size=batch_size)
    expected = {"b_solved": 4, "groups/a/avg@4": 5 / 12, "groups/b/avg@4": 1 / 2, "rewards/first_token/mean": 9 / 20}
    assert {name: metrics[f"eval_{name}"] for name in expected} == pytest.approx(expected)
    assert users_keys(metrics) == ["eval_b_solved"]


def test_named_sets_of_which_one_lacks_the_column(tiny, tmp_path):
    sets = {"x": KINDS, "y": questions(2)}
    metrics = evaluated(tiny, tmp_path, sets, lambda number, **_: {"last": number[-1]}, eval_group_by="kind", beta=0.1)
    assert {key: metrics[key] for key in users_keys(metrics)} == {
        "eval_x_last": 4,
        "eval_y_last": 1,
        "eval_last": 22 / 7,
    }
    assert metrics["eval_groups/b/avg@4"] == metrics["eval_x_groups/b/avg@4"] == 1 / 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"eval_group_by": "kinds"}, "no column.*`kind`"),
        ({"compute_metrics": lambda **_: [0.5]}, "a dict of numbers"),
        ({"compute_metrics": lambda **_: {"reward": 1}}, "`reward`, which is taken"),
    ],
)
def test_bad_input_is_named(tiny, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        evaluated(tiny, tmp_path, **options)


def graded(completion_ids, **_):
    return [-len(ids) / 10 for ids in completion_ids]


@pytest.mark.parametrize(
    ("rewards", "options", "said"),
    [
        (first_token, {}, None),
        ([graded, first_token], {"task_reward": "first_token"}, None),
        ([first_token, graded], {}, "above 0.5 in `first_token`"),
        (graded, {}, "above 0.5 in `graded`"),
        (graded, {"solved_threshold": None}, "the mean of `graded`"),
    ],
)
def test_the_first_evaluation_says_what_is_solved_unless_that_is_plain(tiny, tmp_path, caplog, rewards, options, said):
    evaluated(tiny, tmp_path, {"x": KINDS, "y": KINDS}, rewards=rewards, **options)
    assert [said in line and "task_reward" in line for line in our_warnings(caplog)] == [True] * bool(said)


def with_scores(tiny, folder, solved, **options):
    """After step n, `solved[n]` of an evaluation's four responses are right."""

    def reward(number, trainer_state, **_):
        return [
            float(n % 4 < (solved[trainer_state.global_step] if len(number) == 4 else 1)) for n in range(len(number))
        ]

    extras = {"reward_funcs": reward, "eval_dataset": questions(1)}
    extras["compute_metrics"] = lambda rewards: {"misses": rewards["reward"].count(0)}
    each_step = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}
    return make_trainer(tiny, folder, extras=extras, max_steps=len(solved) - 1, **each_step | options)


@pytest.mark.parametrize(
    ("options", "best"),
    [({}, 2), ({"metric_for_best_model": "misses"}, 1), ({"metric_for_best_model": "groups/0/avg@4"}, 2)],
)
def test_the_best_checkpoint_goes_by_a_score(tiny, tmp_path, options, best):
    trainer = with_scores(tiny, tmp_path, [0, 1, 4, 2], load_best_model_at_end=True, eval_group_by="number", **options)
    trainer.train()
    assert trainer.state.best_global_step == best


@pytest.mark.parametrize(("solved", "last_rate"), [([0, 1, 2, 3], 1), ([0, 3, 2, 1], 0.1)])
def test_the_plateau_scheduler_takes_a_rising_score_for_progress(tiny, tmp_path, solved, last_rate):
    trainer = with_scores(
        tiny, tmp_path, solved, lr_scheduler_type="reduce_lr_on_plateau", lr_scheduler_kwargs={"patience": 0}
    )
    trainer.train()
    assert logged(trainer, "learning_rate")[-1] == pytest.approx(last_rate)


@pytest.mark.parametrize("on_start", [True, False])
def test_a_misspelled_metric_stops_the_run_at_its_first_evaluation_and_loses_nothing(tiny, tmp_path, on_start):
    trainer = with_scores(tiny, tmp_path, [0, 1, 2], metric_for_best_model="mises", eval_on_start=on_start)
    with pytest.raises(InputError, match="nearest valid one is `misses`"):
        trainer.train()
    assert [path.name for path in tmp_path.glob("checkpoint-*")] == ["checkpoint-1"] * (not on_start)


def test_a_subclass_is_told_that_its_choice_of_questions_is_ignored(tiny, tmp_path, caplog):
    trainer_class = type("Mine", (VLNormGRPOTrainer,), {"get_eval_dataloader": lambda *_: []})
    make_trainer(tiny, tmp_path, None, trainer_class).evaluate(questions(1))
    assert "ignores your own `get_eval_dataloader`" in caplog.text


def test_a_recipes_metrics_and_groups_appear_wherever_avg_does(vlnorm):
    write_rows([{"prompt": f"{n}=", "task": ["<b>|", "plain"][n % 2]} for n in range(4)], "test.jsonl")
    Path("measures.py").write_text("def count(task, scale, **_):\n    return {'tasks_seen': scale * len(set(task))}\n")
    keys = {"compute_metrics": {"path": "measures.count", "args": {"scale": 3}}, "eval_group_by": "task"}
    recipe = project(eval_strategy="steps", eval_datasets="test.jsonl", max_steps=1, **keys)
    texts = [vlnorm("train", *recipe)[1], vlnorm("eval", "--model", "run", "--output_dir", "scores")[1]]
    for paths in (["run"], ["run/_evaluations/step-0", "scores"]):
        assert vlnorm("report", *paths, "--output_dir", len(paths))[0] == 0
        texts.append(Path(f"{len(paths)}/report.html").read_text())
    texts.append(Path("run/README.md").read_text())
    assert all("tasks_seen" in text and "plain" in text and "6.000" in text for text in texts)
    assert not any("<b>" in text for text in texts[2:]) and "not the model" not in texts[3]
    first = json.loads(Path("scores/completions.jsonl").read_text().splitlines()[0])
    assert (first["columns"], first["rewards"]) == ({"task": "<b>|"}, {"alternate": 0})
