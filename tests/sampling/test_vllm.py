"""A real, colocated vLLM. `make test-vllm` runs these in an environment that has one."""

import copy
import json
import re

import formula
import pytest
import torch
from engine import MODEL_IMPL, PUZZLES, RECIPE, STARTER, among, gap, sorted_values, vllm_trainer
from harness import GROUP, flat, load, make_trainer, relative_error
from launching import launch
from peft import LoraConfig
from safetensors.torch import load_file
from transformers import TrainerCallback
from trl.generation.vllm_generation import VLLMGeneration

from vlnorm_trl.runs import machine

pytest.importorskip("vllm")
one_engine = pytest.mark.xdist_group("engine")


@one_engine
@pytest.mark.parametrize("correction", [None, "token_truncate", "sequence_mask"])
def test_each_optimizer_step_has_the_gradient_of_the_formula(engine, tmp_path, correction):
    options = {
        "vllm_importance_sampling_correction": bool(correction),
        "vllm_importance_sampling_mode": correction or "sequence_mask",
    }
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 2, "steps_per_generation": 6}
    trainer = vllm_trainer(tmp_path, max_steps=6, learning_rate=0.05, **sizes, **options)
    errors, other_errors, samplers = [], [], []

    class Check(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, **kwargs):
            model, place = load(STARTER), state.global_step % 3
            model.load_state_dict(copy.deepcopy(trainer.model.state_dict()))
            samplers.extend([model] * (place == 0))
            actual = flat(parameter.grad for parameter in trainer.model.parameters())
            flipped = options | {"vllm_importance_sampling_correction": not correction}
            for found, settings in ((errors, options), (other_errors, flipped)):
                only = among(trainer._buffered_inputs[2 * place :][:2])
                expected = 3 * formula.gradient(model, trainer.sampled[-24:], samplers[-1], only=only, **settings)
                found.append(relative_error(actual, expected))

    trainer.add_callback(Check)
    trainer.train()
    assert len(errors) == 6
    assert max(errors) < 1e-4 < max(other_errors) / 10


@one_engine
@pytest.mark.parametrize("lora", [False, True])
def test_vllm_follows_the_trained_weights(engine, tmp_path, lora):
    extras = {"peft_config": LoraConfig(target_modules="all-linear")} if lora else {}
    trainer = vllm_trainer(tmp_path, extras, max_steps=3, optim="adamw_torch", learning_rate=1e-2 if lora else 1e-3)
    frozen = [parameter for parameter in trainer.model.parameters() if not parameter.requires_grad]
    before = [parameter.clone() for parameter in frozen]
    trainer.train()
    trainer.sample_and_score([dict(trainer.train_dataset[n // GROUP]) for n in range(16)])
    assert gap(trainer.model, trainer.sampled[-16:]) < min(0.03, gap(load(STARTER), trainer.sampled[-16:]) / 10)
    assert all(map(torch.equal, frozen, before))


@one_engine
def test_seeds_differ_and_a_resumed_run_goes_on_with_its_own_draws(engine, tmp_path):
    def draws(name, resume=None, **options):
        same_prompts = {"train_dataset": PUZZLES.select([0] * 6)}
        options |= {"max_steps": 2, "learning_rate": 0.0, "save_strategy": "steps", "save_steps": 1}
        trainer = vllm_trainer(tmp_path / name, same_prompts, **options)
        trainer.train(resume)
        return [row["ids"] for row in trainer.sampled]

    first = draws("first", seed=1)
    assert first == draws("again", seed=1) != draws("other", seed=2)
    assert draws("resumed", tmp_path / "first/checkpoint-1", seed=1) == first[12:] != first[:12]


@one_engine
def test_a_limit_that_truncates_responses_is_named(engine, tmp_path, caplog):
    vllm_trainer(tmp_path, vllm_max_model_length=45).train()
    assert "truncates responses to long prompts" in caplog.text


@one_engine
def test_commands(engine, vlnorm, tmp_path, caplog):
    arguments = ["train", *RECIPE, "--dynamic_sampling", "--use_peft", "--lora_target_modules", "all-linear"]
    assert vlnorm(*arguments, "--output_dir", "run")[0] == 0
    assert engine.sleeper.calls["sleep"] > engine.sleeper.calls["shutdown"] == 1
    assert vlnorm(*arguments, "--output_dir", "again", "--resume_from_checkpoint", "run/checkpoint-1")[0] == 0
    torch.testing.assert_close(*(load_file(f"{run}/adapter_model.safetensors") for run in ("run", "again")))
    log = json.loads((tmp_path / "run/trainer_state.json").read_text())["log_history"]
    assert [entry["step"] for entry in log if "eval_avg@8" in entry] == [0, 2]

    def completions(seed):
        assert vlnorm("eval", "--model", "run", "--seed", seed, "--output_dir", f"eval{seed}")[0] == 0
        return (tmp_path / f"eval{seed}/completions.jsonl").read_text()

    assert completions(1) != completions(2)
    assert vlnorm("variance", *RECIPE, "--prompts", 2, "--responses", 16, "--output_dir", "probe")[0] == 0
    assert "exponent" in (tmp_path / "probe/variance.json").read_text()
    assert (engine.sleeper.calls["shutdown"], engine.sleeper.faults) == (1, [])
    assert "Shutting down failed" not in caplog.text


@one_engine
def test_control_the_sleeping_engine_refuses_and_forgets(engine, tmp_path):
    llm = vllm_trainer(tmp_path, vllm_enable_sleep_mode=True).vllm_generation.llm
    model = llm.llm_engine.model_executor.driver_worker.model_runner.model
    for call in (lambda: llm.generate(["1"]), lambda: model.load_weights([]), llm.llm_engine.engine_core.shutdown):
        with pytest.raises(RuntimeError, match="sleep"):
            call()
    engine.sleeper.faults.clear()
    assert all(parameter.isnan().all() for parameter in model.parameters())


@one_engine
def test_without_a_gpu_the_engine_stays_awake(engine, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(machine, "vllm_can_sleep", lambda: False)
    vllm_trainer(tmp_path, vllm_enable_sleep_mode=True)
    assert ("sleep mode needs a GPU" in caplog.text, engine.options["enable_sleep_mode"]) == (True, False)


@one_engine
def test_results_come_before_a_shutdown_that_fails(engine, vlnorm, monkeypatch, caplog, capsys):
    def fail():
        print("shutting down")
        raise RuntimeError("CUDA error: invalid argument")

    assert vlnorm("eval", *RECIPE, "--output_dir", "first")[0] == 0
    monkeypatch.setattr(engine.sleeper, "shut_down", fail)
    code, out, _ = vlnorm("check", *RECIPE)
    assert (code, out.index("versions") < out.index("shutting down")) == (0, True)
    assert "Shutting down failed" in caplog.text


@one_engine
def test_check_finds_an_engine_with_stale_weights(engine, vlnorm, monkeypatch):
    code, out, _ = vlnorm("check", *RECIPE)
    assert (code, bool(re.search("vLLM +ok", out))) == (0, True)
    sync, calls = VLLMGeneration.sync_weights, []
    monkeypatch.setattr(VLLMGeneration, "sync_weights", lambda self: calls or calls.append(sync(self)))
    code, out, error = vlnorm("check", *RECIPE, "--vllm_enable_sleep_mode", "false")
    assert (code, bool(re.search("vLLM +FAILED", out)), "does not sample from the trained" in error) == (1, True, True)


@pytest.mark.parametrize("config", ["zero3", "fsdp2", "two_cpu"])
@pytest.mark.slow
def test_two_ranks(tmp_path, config, hub, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", "hf_not_a_real_token")
    ran = launch(config, "vllm_worker", tmp_path, *["recipe"] * (config == "zero3"))
    assert "Traceback" not in ran.stderr and "Shutting down failed" not in ran.stderr
    results = json.loads((tmp_path / "results.json").read_text())
    before, training, after = results["sampled"][:8], results["sampled"][8:-8], results["sampled"][-8:]
    assert [row["ids"] for row in before[:4]] != [row["ids"] for row in before[4:]], "the ranks must draw apart"

    groups = [training[start : start + GROUP] for start in range(0, len(training), GROUP)]
    kept = [row for group in groups if len({row["reward"] for row in group}) > 1 for row in group][:12]
    trained = load(tmp_path / "model")
    update = flat(load(STARTER).parameters()) - flat(trained.parameters())
    assert relative_error(update, 3.0 * formula.gradient(load(STARTER), kept)) < 1e-4
    assert gap(trained, after) < gap(load(STARTER), after) / 5
    assert results["engine"].startswith("Transformers") == (MODEL_IMPL == "transformers")
    for rank in (0, 1):
        arrived = torch.load(tmp_path / f"engine_weights_{rank}.pt")
        assert torch.equal(arrived, sorted_values(trained.parameters())), "every weight must arrive"
    assert "surprise_gap` is" not in ran.stderr

    assert results["update/trained_share"] == [0.25] * 2
    assert all(
        0.5 < ratio < 2 for end in ("min", "max") for ratio in results[f"sampling/importance_sampling_ratio/{end}"]
    )
    assert relative_error(*(flat(load(tmp_path / run).parameters()) for run in ("segments_resumed", "segments"))) < 1e-6
    if config == "two_cpu":  # the pool goes on in one process, and without an engine
        seen = []

        def note(prompts, **kwargs):
            seen.extend(prompts)
            return [0.0] * len(prompts)

        extras = {"rollout_func": None, "reward_funcs": note, "train_dataset": PUZZLES}
        alone = make_trainer(STARTER, tmp_path / "alone", extras=extras, max_steps=4)
        alone.train(tmp_path / "segments/checkpoint-2")
        seen += alone.processing_class.batch_decode([row["prompt"] for row in results["segments"][:24]])
        assert sorted(seen) == sorted(list(PUZZLES["prompt"][:12]) * GROUP)
    if config == "zero3":
        assert relative_error(*(flat(load(tmp_path / run).parameters()) for run in ("resumed", "whole"))) < 1e-6
        assert all(re.search(f"{check} +ok", ran.stdout) for check in ("gradient", "vLLM"))
        assert "ZeRO-3, bfloat16" in ran.stdout
        assert hub.repos["user/model"]["model.safetensors"] == (tmp_path / "whole/model.safetensors").read_bytes()
