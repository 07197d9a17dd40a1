"""The 16 GB recipe on a stand-in for a T4: the emulated device, with a T4's answers and no bfloat16 arithmetic."""

from on_device import FIRST, trainer_on, use  # isort: skip  (before transformers)

import json
import re
import shutil
from types import SimpleNamespace

import formula
import pytest
import strict_device
import torch
import yaml
from harness import load, relative_error
from peft import LoraConfig
from safetensors.torch import load_file

from vlnorm_trl.checkup.sampler import check_weight_sync
from vlnorm_trl.checkup.stepper import Stepper
from vlnorm_trl.recipe import precision
from vlnorm_trl.recipe.settings import load_recipe

CAPABILITIES = {"Tesla V100": (7, 0), "Tesla T4": (7, 5), "NVIDIA A100": (8, 0)}
MATRIX_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}


@pytest.fixture
def gpus(monkeypatch):
    """Call it with the names of a node's GPUs. Where a real T4 would emulate bfloat16, this one raises."""
    installed = []

    def properties(index):
        major, minor = CAPABILITIES[installed[index]]
        return SimpleNamespace(name=installed[index], major=major, minor=minor)

    def check(op, name, args, kwargs, check_devices=strict_device._check):
        is_bfloat16 = any(getattr(argument, "dtype", None) == torch.bfloat16 for argument in args)
        if name in MATRIX_PRODUCTS and is_bfloat16 and properties(0).major < 8:
            raise RuntimeError(f"{installed[0]} has no native bfloat16")
        check_devices(op, name, args, kwargs)

    cuda = SimpleNamespace(
        is_available=lambda: True,
        device_count=lambda: len(installed),
        get_device_properties=properties,
        is_bf16_supported=lambda including_emulation=True: including_emulation or properties(0).major >= 8,
    )
    monkeypatch.setattr(precision, "torch", SimpleNamespace(cuda=cuda, version=SimpleNamespace(hip=None)))
    monkeypatch.setattr(strict_device, "_check", check)

    def install(*names):
        installed[:] = names
        use(FIRST)

    return install


@pytest.fixture
def recipe(tiny, tmp_path):
    """`gsm8k_lora` on a tiny chat model that is stored in bfloat16, as Qwen2.5 is."""
    model = shutil.copytree(tiny, tmp_path / "chat-model")
    load(tiny).bfloat16().save_pretrained(model)
    (model / "chat_template.jinja").write_text("{% for m in messages %}{{ m.content[:8] }}{% endfor %}{{ eos_token }}")
    (tmp_path / "rows.json").write_text(json.dumps([{"question": f"{n}+5?", "answer": n + 5} for n in range(8)]))
    (tmp_path / "parity.py").write_text(
        "def odd(completion_ids, **kwargs):\n    return [float(sum(ids) % 2) for ids in completion_ids]\n"
    )
    sizes = {"num_generations": 4, "responses_per_step": 8, "max_completion_length": 4, "max_eval_questions": 1}
    own = {"model_name_or_path": str(model), "dataset_name": "rows.json", "reward_funcs": ["parity.odd"]}
    # M is chosen so that a token weighs 1 / (128 · 512), as in the full recipe.
    values = {"extends": "gsm8k_lora", **own, **sizes, "vl_max_length": 8192, "save_steps": 1, "eval_strategy": "no"}
    (tmp_path / "small.yaml").write_text(yaml.safe_dump(values))
    return ["--config", "small.yaml"]


@pytest.mark.parametrize(
    ("gpu", "overrides", "expected"),
    [
        ("NVIDIA A100", "", ("bf16", "bfloat16")),
        ("Tesla T4", "", ("fp16", "float16")),
        ("Tesla V100", "--bf16 true", ("fp16", "float16")),
        ("Tesla T4", "--fp16 true", ("fp16", "float16")),
        ("Tesla T4", "--bf16 false", ("fp16", "float16")),
        ("Tesla T4", "--dtype auto", ("fp16", "float16")),
        ("Tesla T4", "--dtype float32", ("fp16", "float32")),
        ("Tesla T4", "--use_peft false", ("fp16", "float32")),
        ("Tesla T4", "--lora_modules_to_save lm_head", ("fp16", "float32")),
        ("Tesla T4", "--bf16 false --dtype float32", ("no", "float32")),
    ],
)
def test_the_precision_that_is_chosen(gpus, caplog, gpu, overrides, expected):
    gpus(gpu)
    loaded = load_recipe("gsm8k_lora", overrides.split())
    assert (loaded.training.mixed_precision, loaded.model.dtype) == expected
    assert (f"({gpu}) has no native bfloat16" in caplog.text) == (expected[0] == "fp16")


def test_a_type_in_model_init_kwargs_is_replaced_too(gpus):
    gpus("Tesla T4")
    loaded = load_recipe("gsm8k_lora", ["--dtype", "float32", "--model_init_kwargs", "{dtype: bfloat16}"])
    assert loaded.training.model_init_kwargs == {"dtype": "float16"}


@pytest.mark.parametrize(("ranks", "uses_fp16"), [("1", False), ("2", True)])
def test_only_the_gpus_in_use_count(gpus, monkeypatch, ranks, uses_fp16):
    gpus("NVIDIA A100", "Tesla T4")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", ranks)
    assert precision.with_native_precision({}, updates=True).get("fp16", False) == uses_fp16


def test_control_the_stand_in_refuses_the_recipe_as_it_is_written(gpus, vlnorm, recipe, monkeypatch):
    gpus("Tesla T4")
    monkeypatch.setattr(precision, "FIRST_CAPABILITY_WITH_BFLOAT16", 0)
    with pytest.raises(RuntimeError, match="no native bfloat16"):
        vlnorm("train", *recipe, "--max_steps", 1)


def test_a_run_moves_between_gpus(gpus, vlnorm, recipe, tmp_path):
    run, adapters = tmp_path / "runs/small", []
    for step, gpu in enumerate(["Tesla T4", "NVIDIA A100", "Tesla T4"], start=1):
        gpus(gpu)
        code, out, error = vlnorm("train", *recipe, "--max_steps", step, "--resume_from_checkpoint", "true")
        assert code == 0, out + error
        assert (run / f"checkpoint-{step}/scaler.pt").exists() == (gpu == "Tesla T4")
        adapters.append(torch.cat([part.flatten() for part in load_file(run / "adapter_model.safetensors").values()]))

    assert {adapter.dtype for adapter in adapters} == {torch.float32}
    assert not torch.equal(adapters[0], adapters[1]) and not torch.equal(adapters[1], adapters[2])
    assert yaml.safe_load((run / "recipe.yaml").read_text())["dtype"] == "bfloat16"
    for gpu in ("Tesla T4", "NVIDIA A100"):
        gpus(gpu)
        assert vlnorm("eval", "--model", run, "--output_dir", gpu)[0] == 0


def test_check_passes_in_float16(gpus, vlnorm, recipe):
    gpus("Tesla T4")
    code, out, error = vlnorm("check", *recipe)
    assert (code, "float16" in out, "bfloat16" in out) == (0, True, False), out + error


def test_check_compares_the_gradient_though_the_first_step_overflows(gpus, vlnorm, recipe):
    large_advantages = ("--scale_rewards", "none", "--reward_weights", 1000, "--vl_max_length", 8)
    gpus("Tesla T4")
    code, out, error = vlnorm("check", *recipe, *large_advantages, "--max_prompt_length", 40)
    assert (code, "overflowed float16" in " ".join(out.split())) == (0, True), out + error


def test_the_probe_of_vllm_moves_the_weights_in_float16(tiny, tmp_path, monkeypatch):
    """The stand-in for vLLM never gets new weights: it hands back what the first ones sampled."""
    adapter = LoraConfig(r=4, target_modules="all-linear", task_type="CAUSAL_LM")
    options = {"fp16": True, "model_init_kwargs": {"dtype": "float16"}, "optim": "adamw_torch", "max_steps": 1}
    trainer = trainer_on(FIRST, tiny, tmp_path, True, {"peft_config": adapter}, learning_rate=0.0, **options)
    trainer.train()
    ids = {"prompt_ids": [5, 6], "completion_ids": list(range(10, 200)), "tool_mask": None}
    first_logps = formula.log_probs(load(tiny), {"prompt": ids["prompt_ids"], "ids": ids["completion_ids"]}).tolist()
    rollouts = [SimpleNamespace(generated=SimpleNamespace(**ids, logprobs=first_logps))] * 2
    trainer.vllm_generation = SimpleNamespace(mode="server", generation_kwargs={})
    monkeypatch.setattr(trainer, "sample_and_score", lambda rows: rollouts)
    finding = check_weight_sync(trainer, Stepper(trainer), rollouts, {})
    assert float(re.search(r"moved them by (\S+)", finding.result)[1]) > 0.3
    assert "does not sample from the trained weights" in finding.cure


def test_the_scaler_keeps_small_token_weights_from_underflow(tiny, tmp_path):
    """Each token weighs 1 / (320 · 3,072) here, as in the paper's runs. That is below float16's normal range."""

    def update(device, scales=True, **options):
        adapter = LoraConfig(r=4, target_modules="all-linear", task_type="CAUSAL_LM")
        trainer = trainer_on(
            device, tiny, tmp_path, True, {"peft_config": adapter}, max_steps=1, vl_max_length=61440, **options
        )
        if not scales:
            trainer.accelerator.scaler._enabled = False
        trainer.train()
        # LoRA's B matrices start at zero, so after one step of SGD they hold the gradient.
        return torch.cat([p.detach().cpu().flatten() for n, p in trainer.model.named_parameters() if "lora_B" in n])

    expected = update("cpu")
    in_float16 = {"fp16": True, "model_init_kwargs": {"dtype": "float16"}}
    assert relative_error(update(FIRST, **in_float16), expected) < 0.01
    assert relative_error(update(FIRST, scales=False, **in_float16), expected) > 0.1
