"""Rewards that return the wrong thing, return nothing, or raise."""

import pytest
import torch
import transformers
from harness import END, first_token, flat, logged, make_trainer, questions
from scenarios import ONLY_SOME
from scripts_model import our_warnings, tokenizer

from vlnorm_trl.errors import InputError
from vlnorm_trl.runs import run_folder


def returning(value):
    def judge(**_):
        return value

    return judge


async def awaited(completions, **_):
    return dict(enumerate(completions))


@pytest.mark.parametrize(
    "reward",
    [
        *map(returning, [dict.fromkeys(range(12), 1.0), set(range(12)), "a" * 12, torch.tensor(1.0), [1e39] * 12]),
        awaited,
    ],
)
def test_what_is_no_list_of_finite_numbers_is_refused(tiny, tmp_path, reward):
    with pytest.raises(InputError, match=f"The reward `{reward.__name__}` returned"):
        make_trainer(tiny, tmp_path, extras={"reward_funcs": reward}).train()


def with_a_reward_model(tiny, folder, **options):
    sizes = {"vocab_size": 264, "n_embd": 16, "n_layer": 1, "n_head": 2, "num_labels": 1, "pad_token_id": END}
    model = transformers.GPT2ForSequenceClassification(transformers.GPT2Config(**sizes | options))
    extras = {"reward_funcs": model, "reward_processing_classes": tokenizer(), "rollout_func": None}
    return model, make_trainer(tiny, folder, extras=extras, top_k=1, max_completion_length=3)


def test_a_reward_model_scores_without_dropout_and_its_nan_is_refused(tiny, tmp_path, caplog):
    model, trainer = with_a_reward_model(tiny, tmp_path)
    rewards = [rollout.rewards[0] for rollout in trainer.sample_and_score([{"prompt": "1"}] * 4)]
    assert (rewards, our_warnings(caplog)) == (pytest.approx([rewards[0]] * 4, abs=1e-6), [])
    model.score.weight.data.fill_(torch.nan)
    with pytest.raises(InputError, match="returned nan"):
        trainer.train()


def test_a_reward_model_with_two_labels_is_pointed_out(tiny, tmp_path, caplog):
    with_a_reward_model(tiny, tmp_path, num_labels=2, id2label={0: "bad", 1: "good"})[1].train()
    assert "2 labels, and TRL rewards the logit of the first, 'bad'" in caplog.text


@pytest.mark.parametrize(("values", "share"), [([None] * 12, 1), ([None, 1, 1, 1] * 3, 1 / 4), ([0, 1] * 6, 0)])
def test_none_is_logged_and_explained_once(tiny, tmp_path, caplog, values, share):
    trainer = make_trainer(tiny, tmp_path, extras={"reward_funcs": [returning(values), first_token]}, max_steps=2)
    trainer.train()
    assert logged(trainer, "rewards/judge/none_share") == [share] * 2
    assert caplog.text.count("None counts as 0 in the advantage") == bool(share)


def test_the_rewards_of_two_tasks_are_not_taken_for_failures(tiny, tmp_path, caplog):
    rewards = [returning([0, 1] * 2 + [None] * 8), returning([None] * 4 + [0, 1] * 4)]
    make_trainer(tiny, tmp_path, extras={"reward_funcs": rewards}).train()
    assert our_warnings(caplog) == []


@pytest.mark.parametrize("where", ["plain", "dynamic", "evaluation"])
def test_an_error_saves_the_last_step_and_the_run_resumes_as_if_unbroken(tiny, tmp_path, where):
    def trainer_in(folder, fails):
        def judge(trainer_state, number, **kwargs):
            if fails and trainer_state.global_step == 2 and (len(number) == 4) == (where == "evaluation"):
                raise ConnectionError("503")
            return first_token(**kwargs)

        options = {"dynamic_sampling": where == "dynamic", "dynamic_sampling_oversample": 1, "learning_rate": 0.1}
        options |= {"max_steps": 3, "eval_strategy": "steps", "eval_steps": 1}
        extras = {"reward_funcs": judge, "eval_dataset": questions(1)}
        return make_trainer(tiny, tmp_path / folder, ONLY_SOME, prompts=24, extras=extras, **options)

    with pytest.raises(ConnectionError, match="503"):
        trainer_in("run", fails=True).train()
    assert run_folder.last_complete_checkpoint(tmp_path / "run").name == "checkpoint-2"
    resumed, whole = trainer_in("run", fails=False), trainer_in("whole", fails=False)
    resumed.train(resume_from_checkpoint=True), whole.train()
    torch.testing.assert_close(flat(resumed.model.parameters()), flat(whole.model.parameters()), atol=1e-6, rtol=0)


def test_a_column_that_is_missing_is_named_at_the_first_call(tiny, tmp_path):
    with pytest.raises(InputError, match=r"KeyError: 'numbers'.*The columns are: number\. .*`number`"):
        make_trainer(tiny, tmp_path, extras={"reward_funcs": lambda **columns: columns["numbers"]}).train()
