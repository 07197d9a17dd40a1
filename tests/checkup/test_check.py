"""`vlnorm check`: each check passes, and fails when what it guards is broken."""

import re
from unittest.mock import Mock

import pytest
import torch
from gpu_rounding import GpuRounding

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.checkup import memory
from vlnorm_trl.checkup.gradient import Comparison
from vlnorm_trl.checkup.stepper import Stepper
from vlnorm_trl.update.forward import Forward
from vlnorm_trl.update.step import Update


@pytest.fixture
def check(vlnorm, small_run):
    def run(*overrides):
        sizes = ("--max_completion_length", 100, "--responses_per_step", 16)
        code, out, error = vlnorm("check", *small_run, "--model_name_or_path", "starter", *sizes, *overrides)
        return code, re.findall(r"^ (\w+) +FAILED", out, re.M), out + error

    return run


@pytest.mark.parametrize(
    "overrides",
    [
        "",
        "--aggregation dapo --aggregation_scope group --generation_batch_size 32 --temperature 0.8 --dynamic_sampling",
        "--loss_type cispo --vl_alpha 0.5 --beta 0.1 --mask_truncated_completions --max_completion_length 50",
        "--aggregation balanced --mask_truncated_completions --max_completion_length 50 --generation_batch_size 32",
        '--aggregation prompt_mean --generation_kwargs {"stop":["</answer>"]}',
        "--aggregation grpo --use_peft --lora_target_modules all-linear --bf16",
    ],
)
def test_a_sound_recipe_passes_and_nothing_is_written(check, tmp_path, overrides):
    code, failed, text = check(*overrides.split())
    assert (code, failed) == (0, [])
    assert re.findall(r"^ (\w+) +ok", text, re.M) == ["signal", "gradient", "prefixes", "sampler", "memory", "time"]
    assert re.search(r"trl 1\.\d+.*transformers 5", text)
    assert list(tmp_path.iterdir()) == []
    assert re.findall(r"^(\w+) .* \.\.\.$", text, re.M) == ["Loading", "Sampling", "Computing", "Running"]


def test_no_signal(check):
    code, failed, text = check("--max_completion_length", 8)
    assert (code, failed) == (1, ["signal"])
    assert "0% solved, 0% with signal, 100% truncated, 100% without a readable answer" in text
    assert "Raise `max_completion_length`" in text


@pytest.mark.parametrize("broken", ["weights", "plan", "forward pass"])
def test_wrong_gradient(check, monkeypatch, broken):
    if broken == "weights":
        monkeypatch.setattr(
            VLNormGRPOTrainer, "response_weights", lambda self, lengths, _: 1 / (len(lengths) * lengths)
        )
    elif broken == "plan":
        needed = Update._needed
        monkeypatch.setattr(
            Update, "_needed", lambda self, batch, *a: needed(self, batch, *a) & (batch["advantages"] > 0)
        )
    else:  # wrong in its gradient alone, which the trainer's own comparison cannot see
        trimmed = Forward._trimmed

        def halved(*args, **inputs):
            output = trimmed(*args, **inputs)
            output.log_probs = (output.log_probs + output.log_probs.detach()) / 2
            return output

        monkeypatch.setattr(Forward, "_trimmed", halved)
    code, failed, text = check()
    assert (code, failed, "Do not train" in text) == (1, ["gradient"], True)


@pytest.mark.parametrize(
    ("columns", "overrides", "key"),
    [
        (400, [], "per_device_train_batch_size"),
        (400, ["--max_tokens_per_pass", 900], "max_tokens_per_pass"),
        (0, [], "max_rows_per_generate"),
    ],
)
def test_out_of_memory_names_the_key(check, monkeypatch, columns, overrides, key):
    embed = torch.nn.Embedding.forward

    def small_device(self, ids):
        if ids.shape[1] > columns:
            torch.empty(2**60, dtype=torch.uint8)
        return embed(self, ids)

    monkeypatch.setattr(torch.nn.Embedding, "forward", small_device)
    code, failed, text = check("--max_completion_length", 500, *overrides)
    assert (code, failed, f"Lower `{key}`" in text) == (1, ["memory"], True)


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        (ValueError("No available memory for the cache blocks. Try increasing `gpu_memory_utilization`"), "Raise"),
        (ValueError("larger than the available KV cache memory. Try increasing `gpu_memory_utilization`"), "Raise"),
        (ValueError("Free memory on device on startup is less than desired GPU memory utilization"), "Lower"),
        (RuntimeError("CUDA out of memory occurred when warming up sampler with 256 dummy requests"), "Lower"),
    ],
)
def test_vllms_own_memory_errors_say_which_way_to_go(check, monkeypatch, error, advice):
    def _init_vllm(*args, **kwargs):
        raise error

    monkeypatch.setattr(VLNormGRPOTrainer, "__init__", _init_vllm)
    code, failed, text = check()
    assert (code, failed, f"{advice} `vllm_gpu_memory_utilization`" in text) == (1, ["memory"], True)


def test_a_sleeping_engine_does_not_count_as_memory_in_use(check, monkeypatch):
    gb = 10**9
    # torch has reserved 50 GB, of which vLLM has given 24 back to the driver. At the peak there were 3 more.
    figures = {"mem_get_info": (54 * gb, 80 * gb), "memory_reserved": 50 * gb, "max_memory_reserved": 53 * gb}
    meter = Mock(**{f"{name}.return_value": value for name, value in figures.items()})
    monkeypatch.setattr(memory, "meter_of", lambda device: meter)
    assert re.search(r"29\.0 of 80 GB a device.*host memory", check()[2])


def margins(text):
    """Allowed over measured, for the whole error and for its part along the responses' gradients."""
    row = " ".join(text.split())
    pairs = re.findall(r"(\d\.\de-\d+) (?:from the formula|along)[^(]*\(allowed: (\d\.\de-\d+)", row)
    assert len(pairs) == 2, text
    return [float(allowed) / float(measured) for measured, allowed in pairs]


def test_tf32_passes_however_it_was_turned_on(check):
    with GpuRounding(tf32=True):
        code, _, text = check("--max_completion_length", 50)
    assert float(re.search(r"(\S+) from the formula", text)[1]) > 1e-4
    assert (code, min(margins(text)) > 3) == (0, True), text


def test_a_gradient_that_is_5_percent_too_large_fails_in_bfloat16(check, monkeypatch):
    weights = VLNormGRPOTrainer.response_weights
    monkeypatch.setattr(
        VLNormGRPOTrainer, "response_weights", lambda self, lengths, n: 1.05 * weights(self, lengths, n)
    )
    assert check("--dtype", "bfloat16", "--bf16", "true")[:2] == (1, ["gradient"])


def test_no_rounding_is_so_coarse_that_a_halved_gradient_passes():
    assert Comparison(error=0.5, along_responses=0.01, rounding=0.5).passes
    assert not Comparison(error=0.5, along_responses=0.5, rounding=0.5).passes


class OnAnAppleGpu(torch.Tensor):
    """It refuses float64, even on the way to the host."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        if function is torch.Tensor.double or any(x is torch.float64 for x in (*args, *(kwargs or {}).values())):
            raise TypeError("Cannot convert a MPS Tensor to float64")
        result = super().__torch_function__(function, types, args, kwargs)
        return result.as_subclass(torch.Tensor) if function is torch.Tensor.cpu else result


def test_gradients_are_widened_only_on_the_host_and_a_missing_one_is_zero():
    used, unused = torch.nn.Parameter(torch.ones(3)), torch.nn.Parameter(torch.ones(2))
    model = torch.nn.ParameterList([used, unused])
    optimizer = torch.optim.SGD(model.parameters())
    accelerator = Mock(scaler=None, optimizer_step_was_skipped=False)
    stepper = Stepper(Mock(model=model, optimizer=optimizer, accelerator=accelerator, is_deepspeed_enabled=False))
    used.grad = torch.arange(3.0).as_subclass(OnAnAppleGpu)
    optimizer.step()
    assert stepper.gradient.tolist() == [0, 1, 2, 0, 0]
