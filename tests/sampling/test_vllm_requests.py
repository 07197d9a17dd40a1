"""What is asked of a real, colocated vLLM, and what is noticed about its answers. `make test-vllm` runs these."""

import re
import subprocess
import sys

import pytest
import torch
from engine import PUZZLES, RECIPE, plain_vllm_trainer, vllm_trainer
from harness import flat, logged, update_of
from peft import LoraConfig
from trl.generation.vllm_generation import VLLMGeneration

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.sampling.surprise import ROUNDING_WITH_MERGED_ADAPTERS

pytest.importorskip("vllm")
one_engine = pytest.mark.xdist_group("engine")
MANY = {"per_device_train_batch_size": 96, "max_completion_length": 100}


def note_requests(trainer):
    """Its entries say, for each call of the engine, whether text and log-probabilities were asked for."""
    asked, engine = [], trainer.vllm_generation.llm.llm_engine
    add_request = type(engine).add_request

    def noting(self, request_id, prompt, params, *args, **kwargs):
        asked.append((params.detokenize, params.logprobs is not None))
        return add_request(self, request_id, prompt, params, *args, **kwargs)

    return asked, noting


class ReadsLogps(VLNormGRPOTrainer):
    def _compute_loss(self, model, inputs):
        assert inputs["sampling_per_token_logps"].min() < 0
        return super()._compute_loss(model, inputs)


@one_engine
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (False, False)),
        ({"dynamic_sampling": True}, (False, False)),
        ({"generation_kwargs": {"stop": ["</answer>"]}}, (True, False)),
        ({"generation_kwargs": {"logprobs": 0}}, (False, True)),
        ({"vllm_importance_sampling_correction": True}, (False, True)),
        ({"off_policy_mask_threshold": 0.5}, (False, True)),
        ({"segment_tokens": 20}, (False, True)),
        ({"trainer_class": ReadsLogps}, (False, True)),
    ],
    ids=str,
)
def test_text_and_log_probabilities_are_asked_for_only_where_they_are_read(
    engine, tmp_path, monkeypatch, options, expected
):
    evaluation = {"eval_strategy": "steps", "eval_steps": 1}
    trainer = plain_vllm_trainer(tmp_path, {"eval_dataset": PUZZLES.select([0])}, **evaluation, **options)
    asked, noting = note_requests(trainer)
    monkeypatch.setattr(type(trainer.vllm_generation.llm.llm_engine), "add_request", noting)
    trainer.train()
    assert set(asked) == {expected}
    assert trainer.sample_and_score([PUZZLES[0]] * 4)[0].generated.logprobs, "a caller may read them"


@one_engine
def test_asking_for_less_changes_no_token(engine, tmp_path):
    def weights(**generation_kwargs):
        trainer = plain_vllm_trainer(tmp_path, max_steps=2, learning_rate=0.1, generation_kwargs=generation_kwargs)
        assert update_of(trainer).any()
        return flat(trainer.model.parameters())

    assert torch.equal(weights(), weights(detokenize=True, logprobs=0))


@one_engine
@pytest.mark.parametrize("segment_tokens", [None, 7])
@pytest.mark.parametrize("stop", [{"stop": ["</think>"]}, {"stop_strings": "</think>"}, {"eos_token_id": "="}], ids=str)
def test_a_response_that_ends_at_a_stop_is_trained_on(engine, tmp_path, stop, segment_tokens):
    ending = next(iter(stop.values()))
    ending = ending if isinstance(ending, str) else ending[0]
    if "eos_token_id" in stop:
        stop = {"eos_token_id": plain_vllm_trainer(tmp_path).processing_class.encode(ending)}
    options = {"mask_truncated_completions": True, "segment_tokens": segment_tokens, "max_completion_length": 40}
    trainer = vllm_trainer(tmp_path, generation_kwargs=stop, **options)
    assert update_of(trainer).any()
    texts = [trainer.processing_class.decode(row["ids"]) for row in trainer.sampled]
    assert {text.partition(ending)[1:] for text in texts} - {("", "")} == {(ending, "")}
    stopped = [text.endswith((ending, trainer.processing_class.eos_token)) for text in texts]
    assert logged(trainer, "completions/clipped_ratio") == pytest.approx([1 - sum(stopped) / 12])
    assert int(trainer._buffered_inputs[0]["completion_mask"].any(1).sum()) == sum(stopped)


@one_engine
@pytest.mark.parametrize("fault", [None, "temperature", "stale weights", "top_k"])
def test_a_wrong_sampler_is_warned_of_once(engine, tmp_path, monkeypatch, caplog, fault):
    options = {"top_k": 1} if fault == "top_k" else {}
    trainer = plain_vllm_trainer(tmp_path, max_steps=2, optim="adamw_torch", learning_rate=1e-4, **MANY, **options)
    if fault == "temperature":
        trainer.vllm_generation.temperature = 1.6
    elif fault == "stale weights":
        trainer.vllm_generation.sync_weights()
        trainer.vllm_generation.sync_weights = lambda: None
        trainer.model.model.norm.weight.data *= 3  # training has made the policy surer of itself
    trainer.train()
    assert len(logged(trainer, "sampling/surprise_gap")) == 2 or fault == "top_k"
    assert caplog.text.count("`sampling/surprise_gap` is") == (fault in ("temperature", "stale weights"))


@one_engine
def test_a_trainer_with_an_adapter_allows_for_merging(engine, tmp_path):
    adapter = LoraConfig(target_modules=["q_proj"], task_type="CAUSAL_LM")
    trainer = plain_vllm_trainer(tmp_path, extras={"peft_config": adapter})
    assert trainer._vlnorm.sampler_check.monitor._rounding == ROUNDING_WITH_MERGED_ADAPTERS


@one_engine
def test_check_fails_on_a_sampler_at_another_temperature(engine, vlnorm, monkeypatch):
    generate = VLLMGeneration.generate

    def hotter(self, **options):
        self.temperature = 1.6
        return generate(self, **options)

    monkeypatch.setattr(VLLMGeneration, "generate", hotter)
    code, out, error = vlnorm("check", *RECIPE, "--responses_per_step", 64, "--per_device_train_batch_size", 16)
    assert (code, bool(re.search("sampler +FAILED", out)), "temperature" in error) == (1, True, True)


@one_engine
@pytest.mark.parametrize("option", ["--dynamic_sampling", "--segment_tokens=15", "--max_eval_questions=50"])
def test_check_starts_the_engine_as_training_does(engine, vlnorm, monkeypatch, option):
    recipe = [*RECIPE, "--generation_batch_size", 80, "--dataset_train_split", "train[:128]", option]
    monkeypatch.setattr(VLNormGRPOTrainer, "train", lambda *args, **kwargs: sys.exit())
    options = []
    for command in (["check"], ["train", "--output_dir", "run"]):
        with pytest.raises(SystemExit):
            vlnorm(*command, *recipe)
        options.append(engine.options)
    assert options[0] == options[1]
    assert options[0]["max_num_seqs"] > 256


@one_engine
def test_check_sets_the_cache_beside_the_batch(engine, vlnorm, monkeypatch, tmp_path):
    out = vlnorm("check", *RECIPE)[1]
    capacity, batch = (int(n.replace(",", "")) for n in re.search(r"holds ([\d,]+) .* has ([\d,]+)", out).groups())
    assert 16 * 10 < batch < 16 * 100 < capacity
    assert ("Raise" in out, bool(re.search(r"[\d,]+ generated tokens a second", out))) == (False, True)

    cache = plain_vllm_trainer(tmp_path).vllm_generation.llm.llm_engine.vllm_config.cache_config
    monkeypatch.setattr(cache, "kv_cache_size_tokens", 100)
    code, out, _ = vlnorm("check", *RECIPE)
    assert (code, "`vllm_gpu_memory_utilization`" in out) == (0, True)


@one_engine
def test_check_does_not_compare_tool_output(engine, vlnorm):
    """The engine holds the starter, so the tool's output here is a `rollout_func`'s."""
    with open("mine.py", "w") as file:
        file.write(
            "def rollout(prompts, trainer):\n"
            "    prompts = trainer.processing_class(prompts)['input_ids']\n"
            "    ids, logps, _ = trainer._generate_single_turn(prompts, None, 1)\n"
            "    masks = [[1] * len(row) + [0] * 30 for row in ids]\n"
            "    ids, logps = [row + [57] * 30 for row in ids], [row + [0.0] * 30 for row in logps]\n"
            "    return {'prompt_ids': prompts, 'completion_ids': ids, 'logprobs': logps, 'env_mask': masks}\n"
        )
    out = vlnorm("check", *RECIPE, "--rollout_func", "mine.rollout")[1]
    assert re.search("vLLM +ok", out)


@pytest.mark.slow
def test_wrong_speculation_stops_the_run_before_the_weights_move(tmp_path, monkeypatch):
    """The CPU build's `ngram` samples from the wrong distribution."""
    monkeypatch.delenv("MASTER_PORT", raising=False)  # the engine of this process may hold it
    speculation = "{enforce_eager: true, spec_method: ngram, spec_tokens: 4}"
    command = [sys.executable, "-m", "vlnorm_trl", "train", *RECIPE, "--vllm_engine_kwargs", speculation]
    command += ["--responses_per_step", "64", "--max_completion_length", "120", "--eval_strategy", "no"]
    command += ["--skip_zero_gradient_rows", "false"]  # the few rows with a signal may not show it in one step
    ran = subprocess.run([*command, "--output_dir", "run"], cwd=tmp_path, capture_output=True, text=True, timeout=900)
    assert (ran.returncode, "the run stops before this step changes the weights" in ran.stderr) == (1, True), ran.stderr
    assert not list(tmp_path.glob("run/checkpoint-*"))
    assert '"loss"' not in (tmp_path / "run/metrics.jsonl").read_text()
