"""Partial rollouts, and an evaluation in one call, on a real vLLM. `make test-vllm` runs these."""

import copy
import json
import re
from collections import Counter
from pathlib import Path

import formula
import pytest
import torch
from engine import PUZZLES, RECIPE, STARTER, among, vllm_trainer
from harness import GROUP, flat, load, logged, relative_error
from peft import LoraConfig
from transformers import TrainerCallback

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.errors import InputError

pytest.importorskip("vllm")
pytestmark = [pytest.mark.xdist_group("engine"), pytest.mark.usefixtures("engine")]
SAVING = {"save_strategy": "steps", "save_steps": 1}


def segmented(folder, extras=None, **options):
    settings = {"segment_tokens": 20, "max_completion_length": 70, "max_steps": 5, "learning_rate": 0.05}
    return vllm_trainer(folder, extras, **settings | {"vllm_enable_sleep_mode": True} | options)


def prompts_of(rows):
    return Counter(tuple(row["prompt"]) for row in rows)


def test_the_gradient_with_stale_tokens_is_the_formulas(tmp_path, caplog):
    trainer = segmented(tmp_path, learning_rate=0.5, per_device_train_batch_size=6, steps_per_generation=2, max_steps=8)
    errors, uncorrected, samplers = [], [], []

    class Check(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, **kwargs):
            model, place = load(STARTER), state.global_step % 2
            model.load_state_dict(copy.deepcopy(trainer.model.state_dict()))
            samplers.extend([model] * (place == 0))
            actual = flat(parameter.grad for parameter in trainer.model.parameters())
            for found, corrects in ((errors, True), (uncorrected, False)):
                options = {
                    "vllm_importance_sampling_correction": corrects,
                    "vllm_importance_sampling_mode": "token_truncate",
                }
                only = among([trainer._buffered_inputs[place]])
                expected = 2 * formula.gradient(
                    model, trainer.sampled[-12:], samplers[-1], only=only, vl_max_length=70, **options
                )
                found.append(relative_error(actual, expected))

    trainer.add_callback(Check)
    trainer.train()
    assert max(errors) < 1e-4 < max(uncorrected) / 100
    assert max(logged(trainer, "segments/stale_share")) > 0.3
    assert "turns `vllm_importance_sampling_correction` on" in caplog.text


def test_a_token_keeps_the_log_probability_of_the_weights_that_sampled_it(tmp_path):
    trainer, policies, gaps = segmented(tmp_path, optim="adamw_torch", learning_rate=1e-3), [], []

    class Note(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, **kwargs):
            policies.append(load(STARTER))
            policies[-1].load_state_dict(copy.deepcopy(trainer.model.state_dict()))
            for group in trainer._vlnorm.rounds.in_training:
                for own in group["responses"]:
                    row, (step, count) = {"prompt": group["prompt_ids"], "ids": own["ids"]}, own["segments"][0]
                    if step < state.global_step:
                        kept = torch.tensor(own["logprobs"][:count])
                        gaps.append(
                            [
                                (formula.log_probs(policies[n], row)[:count] - kept).abs().mean().item()
                                for n in (step, -1)
                            ]
                        )

    trainer.add_callback(Note)
    trainer.train()
    then, now = torch.tensor(gaps).mean(0)
    assert then < now / 4


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stop": ["=", "</th"], "repetition_penalty": 1.3},
        {"stop": "</think><"},
        {"min_tokens": 50, "max_tokens": 61},
    ],
    ids=str,
)
def test_frozen_greedy_segments_are_the_responses_of_one_call(tmp_path, options):
    def responses(size):
        kwargs = {"temperature": 0.0, **options}
        trainer = segmented(tmp_path, segment_tokens=size, learning_rate=0.0, max_steps=2, generation_kwargs=kwargs)
        trainer.train()
        return sorted((row["prompt"], row["ids"]) for row in trainer.sampled)

    assert responses(7) == responses(None)


@pytest.mark.parametrize("runs_to_the_limit", [False, True])
def test_every_prompt_is_trained_on_once_and_the_pool_is_bounded(engine, tmp_path, runs_to_the_limit):
    options = {"max_steps": 8, "shuffle_dataset": True, "learning_rate": 0.0, "max_completion_length": 80}
    options |= {"generation_kwargs": {"ignore_eos": True, "stop_token_ids": []}} if runs_to_the_limit else {}
    trainer = segmented(tmp_path, **options)
    trainer.train()
    assert list(prompts_of(trainer.sampled).values()) == [GROUP] * len(PUZZLES)
    assert trainer._vlnorm.rounds.waiting == []
    assert not runs_to_the_limit or {len(row["ids"]) for row in trainer.sampled} == {80}
    assert max(logged(trainer, "segments/pool_groups")) <= 3 * 3
    assert max(logged(trainer, "segments/max_age")) <= 6
    assert sum(logged(trainer, "segments/rounds")) == engine.sleeper.calls["generate"] <= 8 + 3
    assert engine.sleeper.calls["sleep"] <= 1 + 8


def test_under_dynamic_sampling_a_prompt_is_trained_on_or_dropped_for_its_scores(tmp_path):
    trainer, trained = (
        segmented(
            tmp_path, {"peft_config": LoraConfig(target_modules="all-linear")}, dynamic_sampling=True, max_steps=3
        ),
        [],
    )

    class Note(TrainerCallback):
        def on_step_end(self, *args, **kwargs):
            trained.extend(trainer._vlnorm.rounds.in_training)

    trainer.add_callback(Note)
    trainer.train()
    scored = [trainer.sampled[start : start + GROUP] for start in range(0, len(trainer.sampled), GROUP)]
    informative = [group for group in scored if len({row["reward"] for row in group}) > 1]
    assert [[own["ids"] for own in g["responses"]] for g in trained] == [[row["ids"] for row in g] for g in informative]
    assert len(scored) + len(trainer._vlnorm.rounds.waiting) == trainer._vlnorm.rounds.drawn


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "dynamic_sampling": True,
            "dynamic_sampling_backoff": True,
            "max_steps": 6,
            "extras": {"train_dataset": PUZZLES.select(range(8))},
        },
        {"dynamic_sampling": True},
        {"per_device_train_batch_size": 6, "steps_per_generation": 2, "max_steps": 6},
    ],
    ids=["plain", "backoff", "dynamic sampling", "inside a batch"],
)
def test_a_resumed_run_ends_with_the_same_weights(tmp_path, options):
    unbroken = segmented(tmp_path / "unbroken", **SAVING, **options)
    unbroken.train()
    assert json.loads((tmp_path / "unbroken/checkpoint-3/pool.json").read_text())["waiting"]
    resumed = segmented(tmp_path / "resumed", **SAVING, **options)
    resumed.train(tmp_path / "unbroken/checkpoint-3")
    assert torch.equal(flat(resumed.model.parameters()), flat(unbroken.model.parameters()))


@pytest.mark.parametrize(("before", "after"), [(20, None), (None, 20), (20, 9)])
def test_no_prompt_is_lost_when_segments_change_on_resuming(tmp_path, before, after):
    options = {"max_steps": 8, "shuffle_dataset": True, "learning_rate": 0.0, "save_strategy": "steps", "save_steps": 2}
    first = segmented(tmp_path / "first", segment_tokens=before, **options)
    first.train()
    second = segmented(tmp_path / "second", segment_tokens=after, **options)
    second.train(tmp_path / "first/checkpoint-2")
    assert list(prompts_of(first.sampled[:24] + second.sampled).values()) == [GROUP] * len(PUZZLES)


def test_an_override_that_changes_the_prompts_stops_the_run(tmp_path):
    class Longer(VLNormGRPOTrainer):
        def _generate_and_score_completions(self, inputs):
            return super()._generate_and_score_completions([{"prompt": " " + row["prompt"]} for row in inputs])

    with pytest.raises(InputError, match="an override has changed"):
        segmented(tmp_path, trainer_class=Longer).train()


SETS = {"a": PUZZLES.select(range(5)), "b": PUZZLES.select(range(5, 7))}


@pytest.mark.parametrize("eval_loss", [False, True])
def test_an_evaluation_is_one_call_and_samples_what_many_would(engine, tmp_path, eval_loss):
    def evaluated(in_one_call):
        trainer = segmented(tmp_path, {"eval_dataset": SETS}, per_device_eval_batch_size=8, eval_loss=eval_loss)
        if not in_one_call:
            trainer._vlnorm.sampler.in_one_call = lambda *args: []
        metrics = {key: value for key, value in trainer.evaluate().items() if "time" not in key and "second" not in key}
        return metrics, trainer.eval_samples, dict(engine.sleeper.calls)

    (metrics, samples, calls), (expected, expected_samples, many_calls) = evaluated(True), evaluated(False)
    assert samples == expected_samples
    assert metrics == pytest.approx(expected, rel=1e-2, abs=1e-3)
    assert (calls["generate"], many_calls["generate"]) == (1, 4)
    assert calls["wake_up"] == many_calls["wake_up"] == 2  # the weights, then the cache


def test_an_override_of_the_sampling_is_not_served_what_was_sampled_without_it(tmp_path):
    class Greedy(VLNormGRPOTrainer):
        def _generate_single_turn(self, *args, **kwargs):
            self.vllm_generation.temperature = 0.0 if len(self.sampled) else 1.0
            return super()._generate_single_turn(*args, **kwargs)

    trainer = segmented(tmp_path, {"eval_dataset": SETS}, trainer_class=Greedy, per_device_eval_batch_size=8)
    trainer.evaluate()
    assert len({sample["completion"] for sample in trainer.eval_samples["b"]}) == 2


def test_evaluations_leave_the_training_batches_as_they_were(tmp_path):
    plain = segmented(tmp_path, max_steps=3)
    plain.train()
    evaluating = segmented(
        tmp_path, {"eval_dataset": SETS}, max_steps=3, eval_strategy="steps", eval_steps=1, eval_loss=False
    )
    evaluating.train()
    assert torch.equal(flat(plain.model.parameters()), flat(evaluating.model.parameters()))


def test_the_rounds_of_a_batch_wake_the_engine_once(engine, tmp_path):
    def seldom(completion_ids, **kwargs):
        return [float(sum(ids) % 7 == 0) for ids in completion_ids]

    trainer = segmented(
        tmp_path,
        {"reward_funcs": seldom},
        segment_tokens=None,
        dynamic_sampling=True,
        dynamic_sampling_oversample=1,
        max_steps=2,
    )
    trainer.train()
    calls = engine.sleeper.calls
    assert (calls["generate"] > 2, calls["wake_up"], calls["load_weights"]) == (True, 4, 2)


def test_more_prompt_tokens_than_the_engine_reads_in_a_step(tmp_path):
    rows = [{"prompt": f"{number:03d}" * 15} for number in range(200)]
    assert len(vllm_trainer(tmp_path, max_completion_length=2).sample_and_score(rows)) == 200


def test_a_users_engine_options_win_or_are_refused(engine, tmp_path):
    vllm_trainer(tmp_path, dynamic_sampling=True, per_device_train_batch_size=100)
    assert engine.options["max_num_seqs"] == 400
    vllm_trainer(tmp_path, vllm_engine_kwargs={"max_num_seqs": 7, "kv_cache_dtype": "auto"})
    assert (engine.options["max_num_seqs"], engine.options["kv_cache_dtype"]) == (7, "auto")
    for key, cause in (("logprobs_mode", "importance ratio"), ("enforce_eagre", "`enforce_eager`")):
        with pytest.raises(InputError, match=cause):
            vllm_trainer(tmp_path, vllm_engine_kwargs={key: True})


def test_commands(vlnorm):
    recipe = [*RECIPE, "--segment_tokens", 20, "--vllm_engine_kwargs", "{enforce_eager: true}"]
    assert re.search(r"segments +ok +this batch took \d+ engine steps.* about 20,", vlnorm("check", *recipe)[1])
    assert vlnorm("train", *recipe, "--output_dir", "run")[0] == vlnorm("eval", "--model", "run")[0] == 0
    explained = (Path(__file__).parents[2] / "docs/metrics.md").read_text()
    names = set(re.findall(r'"(segments/\w+)"', Path("run/metrics.jsonl").read_text()))
    assert (len(names), [name for name in names if name not in explained]) == (5, [])
