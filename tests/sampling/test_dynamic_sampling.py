import random

import formula
import pytest
import torch
from harness import first_token, flat, load, logged, make_trainer, questions, relative_error, update_of
from scenarios import KEPT, ONLY_SOME
from transformers import TrainerCallback

from vlnorm_trl.sampling.round_sizes import REMEMBERED_BATCHES, round_size
from vlnorm_trl.scores import informative_groups


def dynamic(model, folder, script=ONLY_SOME, **options):
    return make_trainer(model, folder, script, prompts=options.pop("prompts", 12), dynamic_sampling=True, **options)


@pytest.mark.parametrize(("oversample", "rounds"), [(1, 3), (3, 1)])
@pytest.mark.parametrize("options", [{}, {"scale_rewards": "batch", "aggregation": "dapo"}, {"beta": 0.3}], ids=str)
def test_gradient_is_that_of_the_kept_batch(tiny, tmp_path, options, oversample, rounds):
    script = {**ONLY_SOME, "tool_output": True}
    trainer = dynamic(
        tiny, tmp_path, script, dynamic_sampling_oversample=oversample, num_iterations=2, max_steps=2, **options
    )
    expected = formula.update(load(tiny), formula.batch_of(KEPT, **script), steps=2, **options)
    assert relative_error(update_of(trainer), expected) < 1e-4
    assert logged(trainer, "dynamic_sampling/rounds") == [rounds]
    assert logged(trainer, "dynamic_sampling/kept_share") == pytest.approx([3 / 9])
    assert logged(trainer, "dynamic_sampling/reward_before_filter") == pytest.approx([14 / 36])
    assert logged(trainer, "reward") == [0.5]


def test_length_penalty_and_format_credit_do_not_make_a_group_informative(tiny, tmp_path):
    def with_credit(completion_ids, number, log_extra, **kwargs):
        log_extra("number", number)
        return [r or 0.1 * (len(ids) % 2) for r, ids in zip(first_token(completion_ids), completion_ids, strict=True)]

    def penalty(completion_ids, **kwargs):
        return [-len(ids) / 100 for ids in completion_ids]

    trainer = dynamic(tiny, tmp_path, extras={"reward_funcs": [penalty, with_credit]}, task_reward="with_credit")
    trainer.train()
    assert [int(prompt) for prompt in trainer._logs["prompt"]] == [n for n in KEPT for _ in range(4)]
    assert list(trainer._logs["extra"]["number"]) == [n for n in KEPT for _ in range(4)]


def test_uniform_groups_whatever_the_rounding():
    nan = float("nan")
    scores = torch.tensor([[0.1, 0.1, 0.1], [0.1, 0.1, 0.2], [nan, 1, 1], [nan, 0, 1], [nan, nan, nan]])
    assert informative_groups(scores).tolist() == [False, True, False, True, False]


def test_batch_is_filled_when_rounds_run_out(tiny, tmp_path, caplog):
    trainer = dynamic(tiny, tmp_path, dynamic_sampling_max_rounds=2)
    expected = formula.update(load(tiny), formula.batch_of((0, 1, 4), **ONLY_SOME))
    assert relative_error(update_of(trainer), expected) < 1e-4
    assert "found 2 of 3" in caplog.text
    assert "Nothing has been solved" not in caplog.text


def test_run_that_solves_nothing_says_so_and_reaches_max_steps(tiny, tmp_path, caplog):
    trainer = dynamic(tiny, tmp_path, {"rewards": [[0] * 4]}, prompts=4, max_steps=5, dynamic_sampling_max_rounds=2)
    trainer.train()
    assert trainer.state.global_step == 5
    assert logged(trainer, "dynamic_sampling/data_epochs")[-1] == 5 * 2 * 3 / 4
    assert "Nothing has been solved" in caplog.text


def test_streamed_data_is_refused(tiny, tmp_path):
    with pytest.raises(ValueError, match="with a length"):
        dynamic(tiny, tmp_path, extras={"train_dataset": questions(6).to_iterable_dataset()})


def test_prompts_past_the_one_that_filled_the_batch_go_back(tiny, tmp_path):
    def kept(**options):
        batches = []

        class Note(TrainerCallback):
            def on_step_end(self, *args, **kwargs):
                batches.append([int(prompt) for prompt in trainer._logs["prompt"]][::4])

        trainer = dynamic(tiny, tmp_path, prompts=40, max_steps=4, **options)
        trainer.add_callback(Note)
        trainer.train()
        return batches, trainer

    stream = [number for number in range(40) if number % 8 in KEPT]
    batches, trainer = kept()
    assert batches == [stream[start : start + 3] for start in range(0, 12, 3)]
    assert trainer._vlnorm.rounds.drawn == stream[11] + 1
    assert min(logged(trainer, "dynamic_sampling/sampled_per_needed")) > 1
    # With a number, what is left of a round is discarded.
    assert kept(dynamic_sampling_oversample=4)[0][1] == [12, 14, 17]


@pytest.mark.parametrize(
    "rates",
    [
        [0.3] * 40,
        [0.6] * 40,
        [0.9] * 40,
        [0.9 - n / 65 for n in range(40)],
        [0.3 + n / 65 for n in range(40)],
        [0.9] * 20 + [0.3] * 20,
    ],
    ids=["0.3", "0.6", "0.9", "falling", "rising", "jumping"],
)
def test_rounds_waste_little_at_128_groups(rates):
    rng, history, sampled, needed, rounds = random.Random(0), [], 0, 0, 0
    for rate in rates:
        marks = []
        while sum(marks) < 128:
            marks += [
                rng.random() < rate
                for _ in range(round_size(128, (sum(marks), len(marks)), history[-REMEMBERED_BATCHES:]))
            ]
            rounds += 1
        history.append((sum(marks), len(marks)))
        sampled, needed = sampled + len(marks), needed + [n for n, mark in enumerate(marks, 1) if mark][127]
    assert sampled / needed < 1.15
    assert rounds / len(rates) <= 1.5


def test_a_checkpoint_without_keep_counts_resumes_at_its_prompt(tiny, tmp_path):
    options = {"prompts": 40, "max_steps": 2, "save_strategy": "steps", "save_steps": 1}
    whole = dynamic(tiny, tmp_path / "whole", **options)
    whole.train()
    (tmp_path / "whole/checkpoint-1/dynamic_sampling.json").unlink()
    resumed = dynamic(tiny, tmp_path / "resumed", **options)
    resumed.train(tmp_path / "whole/checkpoint-1")
    assert torch.equal(flat(resumed.model.parameters()), flat(whole.model.parameters()))


def of_task(parity):
    def reward(completion_ids, number, **kwargs):
        return [r if n % 2 == parity else None for r, n in zip(first_token(completion_ids), number, strict=True)]

    return reward


def format_credit(completions, **kwargs):
    return [0.9] * len(completions)


@pytest.mark.parametrize(
    "rewards", [(of_task(0), of_task(1)), (of_task(0), format_credit, of_task(1))], ids=["two", "and a format reward"]
)
def test_each_task_has_its_own_reward(tiny, tmp_path, rewards):
    trainer = dynamic(tiny, tmp_path, extras={"reward_funcs": list(rewards)}, scale_rewards="none")
    expected = formula.update(load(tiny), formula.batch_of(KEPT, **ONLY_SOME), scale_rewards="none")
    assert relative_error(update_of(trainer), expected) < 1e-4
    assert trainer.evaluate(questions(8))["eval_avg@4"] == 14 / 32


def test_a_format_reward_stands_in_for_no_task(tiny, tmp_path, caplog):
    trainer = dynamic(tiny, tmp_path, extras={"reward_funcs": [of_task(0), format_credit]})
    assert trainer.evaluate(questions(8))["eval_avg@4"] == 9 / 16
    assert "list each task's reward in `task_reward`" in caplog.text


def test_rewards_of_one_name_are_told_apart(tiny, tmp_path):
    rewards = [
        lambda completion_ids, **_: first_token(completion_ids),
        lambda completions, **_: [0.5] * len(completions),
    ]
    trainer = make_trainer(tiny, tmp_path, extras={"reward_funcs": rewards})
    assert relative_error(update_of(trainer), formula.update(load(tiny), formula.batch_of(range(3)))) < 1e-4
