"""Stop strings and stop tokens without vLLM. test_vllm_requests.py has them with it."""

import formula
import pytest
from engine import PUZZLES, STARTER
from harness import ALL_OFF, END, load, logged, make_trainer, relative_error, update_of
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer, GenerationConfig
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.errors import InputError
from vlnorm_trl.sampling.stop_rules import StopRules, translate_for_vllm

WORDS = AutoTokenizer.from_pretrained(STARTER)
LIMIT = 30


def train(folder, model=STARTER, **options):
    """The trainer, its update and the formula's rows. A row is masked unless it reached `</think>`."""
    rows = []

    def reward(prompts, completions, completion_ids, **kwargs):
        rewards = [float(number % 2) for number in range(len(prompts))]
        rows[:] = [
            {"prompt": WORDS.encode(prompt), "ids": ids, "reward": value, "own_tokens": [1] * len(ids)}
            | {"masked": "</think>" not in text, "text": WORDS.decode(ids)}
            for prompt, text, ids, value in zip(prompts, completions, completion_ids, rewards, strict=True)
        ]
        return rewards

    extras = {"rollout_func": None, "reward_funcs": reward, "train_dataset": PUZZLES}
    trainer = make_trainer(model, folder, extras=extras, max_completion_length=LIMIT, **options)
    return trainer, update_of(trainer), rows


def assert_all_end_at_their_first(stop, rows):
    assert {row["text"].partition(stop)[1:] for row in rows} - {("", "")} == {(stop, "")}


class Pasted(VLNormGRPOTrainer):
    def _generate_and_score_completions(self, inputs):
        return GRPOTrainer._generate_and_score_completions(self, inputs)


@pytest.mark.parametrize(
    "options",
    [
        {"generation_kwargs": {"stop_strings": ["</think>", "never"]}},
        {"generation_kwargs": {"stop": "</think>"}, "aggregation": "dapo", "beta": 0.1},
        {"generation_kwargs": {"stop": ["</think>"]}, "dynamic_sampling": True},
        {"generation_kwargs": {"stop": ["</think>"]}, "trainer_class": Pasted},
        {"generation_kwargs": {"stop": ["</think>"]}, **ALL_OFF},
    ],
    ids=lambda options: ", ".join(options)[:50],
)
def test_a_response_ends_at_its_stop_string_and_is_not_truncated(tmp_path, options):
    trainer, update, rows = train(tmp_path, **options)
    stopped = [row for row in rows if not row["masked"]]
    assert 0 < len(stopped) < len(rows)
    assert all(row["text"].endswith("</think>") for row in stopped)
    assert all(len(row["ids"]) == LIMIT for row in rows if row["masked"])
    assert relative_error(update, formula.gradient(load(STARTER), rows, vl_max_length=LIMIT, **options)) < 1e-4
    if "trainer_class" not in options:  # whose first batch is sampled twice, and logged as the mean of both
        assert logged(trainer, "completions/clipped_ratio") == pytest.approx([1 - len(stopped) / len(rows)])
        assert logged(trainer, "completions/min_terminated_length") == [min(len(row["ids"]) for row in stopped)]


@pytest.mark.parametrize("key", ["stop_token_ids", "eos_token_id"])
def test_a_stop_token_is_the_last_of_its_response(tmp_path, key):
    trainer, update, rows = train(tmp_path, generation_kwargs={key: WORDS.encode("=")})
    assert_all_end_at_their_first("=", rows)
    assert update.any()
    truncated = [row for row in rows if "=" not in row["text"] and row["ids"][-1] != END]
    assert logged(trainer, "completions/clipped_ratio") == pytest.approx([len(truncated) / len(rows)])


def test_a_stop_string_does_not_begin_in_the_prompt(tmp_path):
    first_characters = {row["text"][0] for row in train(tmp_path)[2]}
    stops = [f"<think>{character}" for character in first_characters]
    assert min(len(row["ids"]) for row in train(tmp_path, generation_kwargs={"stop": stops})[2]) > 5


def test_the_models_own_stop_strings_apply(tmp_path):
    model = load(STARTER)
    model.generation_config.stop_strings = ["="]
    assert_all_end_at_their_first("=", train(tmp_path, model)[2])


@pytest.mark.parametrize("stop", ["", [""], [7]])
def test_a_stop_that_is_no_text_is_refused_before_the_model_loads(tmp_path, stop):
    with pytest.raises(InputError, match="`stop` in `generation_kwargs`"):
        make_trainer("no such model", tmp_path, generation_kwargs={"stop": stop})


@given(st.text("abé", max_size=12), st.text("abé", min_size=1, max_size=3))
def test_cutting_leaves_the_text_up_to_the_first_stop(text, stop):
    rules = StopRules.from_settings({"stop": stop}, WORDS, [END])
    ids = rules.cut(WORDS.encode(text))
    before, found, _ = text.partition(stop)
    assert (WORDS.decode(ids), rules.is_truncated(ids)) == (before + found, not found)


def test_vllm_gets_its_own_spelling():
    settings = {"stop_token_ids": [END], "stop_strings": "a", "stop": ["b"], "eos_token_id": 7}
    translate_for_vllm(settings, GenerationConfig())
    assert (settings["stop"], settings["stop_token_ids"]) == (["b", "a"], [END, 7])
    assert not settings.keys() & {"stop_strings", "eos_token_id"}
