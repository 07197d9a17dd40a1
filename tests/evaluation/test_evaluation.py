import itertools
import json

import pytest
from harness import make_trainer, questions
from scenarios import EXPECTED, SCRIPT, SETS
from trl import GRPOTrainer

from vlnorm_trl.scores import pass_at_k, scores_over_sets


@pytest.mark.parametrize("eval_loss", [True, False])
@pytest.mark.parametrize("size", [1, 6, 12, 64])
def test_each_question_counts_once(tiny, tmp_path, size, eval_loss):
    options = {"per_device_eval_batch_size": size, "eval_loss": eval_loss, "eval_strategy": "steps"}
    metrics = make_trainer(tiny, tmp_path, SCRIPT, extras={"eval_dataset": SETS}, **options).evaluate()
    assert {key: metrics[key] for key in EXPECTED} == pytest.approx(EXPECTED)
    assert ("eval_a_loss" in metrics) == eval_loss


def test_trls_own_metrics_are_kept(tiny, tmp_path):
    options = {"extras": {"eval_dataset": questions(3)}, "per_device_eval_batch_size": 12, "loss_type": "dapo"}
    ours = make_trainer(tiny, tmp_path, **options).evaluate()
    stock = make_trainer(tiny, tmp_path, None, GRPOTrainer, **options).evaluate()
    keys = ("eval_loss", "eval_reward", "eval_entropy", "eval_completions/mean_length", "eval_rewards/first_token/mean")
    assert [ours[key] for key in keys] == pytest.approx([stock[key] for key in keys], rel=1e-4)


@pytest.mark.parametrize("metric", ["avg@4", "eval_mean_avg@4", "b_pass@4"])
def test_scores_choose_the_best_model(tiny, tmp_path, metric):
    def peaks_at_step_two(completions, trainer_state, **kwargs):
        return [float(trainer_state.global_step == 2)] * len(completions)

    trainer = make_trainer(
        tiny, tmp_path, extras={"eval_dataset": SETS, "reward_funcs": peaks_at_step_two}, max_steps=4,
        eval_strategy="steps", eval_steps=1, save_strategy="steps", save_steps=1, save_total_limit=1,
        metric_for_best_model=metric, load_best_model_at_end=True,
    )  # fmt: skip
    trainer.train()
    assert trainer.state.best_model_checkpoint == str(tmp_path / "checkpoint-2")
    assert (tmp_path / "checkpoint-2" / "model.safetensors").exists()


@pytest.mark.parametrize("solved", range(7))
def test_pass_at_k_is_the_mean_over_all_subsets(solved):
    subsets = list(itertools.combinations([1] * solved + [0] * (6 - solved), 3))
    assert pass_at_k(6, solved, 3) == pytest.approx(sum(map(any, subsets)) / len(subsets))


def test_means_reproduce_the_papers_table():
    sets = {name: {"avg@8": score} for name, score in zip("abcd", (0.228, 0.104, 0.720, 0.395), strict=True)}
    means = scores_over_sets(sets, dict(zip("abcd", (272, 30, 500, 83), strict=True)))
    assert means == pytest.approx({"avg@8": 0.517, "mean_avg@8": 0.362}, abs=1e-3)


def test_eval_command_scores_named_sets_and_writes_completions(vlnorm, tmp_path):
    sets = "{three: 'generated:3', four: {path: 'generated:4', split: 'test[:2]'}}"
    command = (
        "eval",
        "--model",
        "starter",
        "--config",
        "quickstart",
        "--eval_datasets",
        sets,
        "--max_eval_questions",
        6,
    )
    code, out, _ = vlnorm(*command, "--output_dir", "scores")
    scores = json.loads((tmp_path / "scores/scores.json").read_text())
    rows = [json.loads(line) for line in (tmp_path / "scores/completions.jsonl").read_text().splitlines()]
    assert (code, len(rows)) == (0, 8 * 8)
    assert 0 < scores["eval_avg@8"] == pytest.approx(sum(row["score"] for row in rows) / 64)
    assert f"{scores['eval_three_avg@8']:.3f}" in out
    assert "another evaluation" in vlnorm(*command, "--output_dir", "scores")[2]


def test_eval_command_gives_the_truncated_share_of_all_responses(vlnorm, tmp_path):
    uneven_batches = ("--max_eval_questions", 3, "--per_device_eval_batch_size", 16)
    options = ("--config", "quickstart", "--max_completion_length", 40, "--output_dir", "scores")
    code, out, _ = vlnorm("eval", *options, *uneven_batches)
    rows = [json.loads(line) for line in (tmp_path / "scores/completions.jsonl").read_text().splitlines()]
    share = sum(row["truncated"] for row in rows) / len(rows)
    assert (code, 0 < share < 1) == (0, True)
    assert {row["length"] for row in rows if row["truncated"]} == {40}
    assert [line.split()[-1] for line in out.splitlines() if line.startswith(" eval ")] == [f"{share:.3f}"]


def test_eval_command_scores_all_of_a_file_given_as_dataset_name(vlnorm, tmp_path):
    (tmp_path / "x.csv").write_text("nums,target\n1 20 30,51\n5 20 30,45\n7 8 9,24\n")
    assert vlnorm("eval", "--config", "quickstart", "--dataset_name", "x.csv", "--output_dir", "scores")[0] == 0
    assert json.loads((tmp_path / "scores/scores.json").read_text())["eval_questions"] == 3


@pytest.mark.parametrize("eval_loss", [True, False])
def test_an_unscored_response_counts_in_nothing(tiny, tmp_path, eval_loss):
    def partly(number, completions, **kwargs):
        return [None if n == 0 or row % 4 == 0 else 1.0 for row, n in enumerate(number)]

    extras = {"reward_funcs": partly, "eval_dataset": {"a": questions(3), "unscored": questions(1)}}
    metrics = make_trainer(tiny, tmp_path, extras=extras, eval_loss=eval_loss).evaluate()
    assert [metrics[f"eval_{key}"] for key in ("a_reward", "a_avg@4", "a_pass@4", "reward", "avg@4", "pass@1")] == [
        1
    ] * 6


@pytest.mark.parametrize(
    ("metric", "best"), [("eval_reward", 12 / 28), ("rewards/first_token/mean", 12 / 28), ("a_reward", 9 / 20)]
)
def test_named_sets_have_trls_metrics_for_the_best_model(tiny, tmp_path, metric, best):
    options = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "best", "metric_for_best_model": metric}
    trainer = make_trainer(
        tiny, tmp_path, SCRIPT, extras={"eval_dataset": SETS}, per_device_eval_batch_size=4, **options
    )
    trainer.train()
    assert trainer.state.best_metric == pytest.approx(best)
