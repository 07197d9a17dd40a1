"""Each script in examples/ runs as it stands, at smaller sizes. Local folders stand in for the Hub's model and data."""

import re
import runpy
from pathlib import Path

import mock_judge
import pytest
import torch
import transformers
import trl
import tutorial
from datasets import Dataset
from harness import load, logged, save_tiny_model
from scripts_model import logits, our_warnings
from trl import SFTConfig
from trl.chat_template_utils import qwen2_5_chat_template

import vlnorm_trl

EXAMPLES = Path(__file__).parents[1] / "examples"
QWEN = "Qwen/Qwen2.5-0.5B-Instruct"
SMALL = {
    "max_steps": 1,
    "num_generations": 4,
    "per_device_train_batch_size": 16,
    "gradient_accumulation_steps": 1,
    "fp16": False,
    "logging_steps": 1,
}


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    """Returns the script's trainer."""
    monkeypatch.chdir(tmp_path)
    config = vlnorm_trl.VLNormGRPOConfig

    def run(name, **sizes):
        monkeypatch.setattr(vlnorm_trl, "VLNormGRPOConfig", lambda **settings: config(**settings | SMALL | sizes))
        trainer = runpy.run_path(EXAMPLES / f"{name}.py")["trainer"]
        assert logged(trainer, "grad_norm")[0] > 0
        return trainer

    return run


def test_every_example_is_tested_and_listed():
    names = {file.stem for file in EXAMPLES.glob("*.py")}
    assert {f"test_{name}" for name in names} <= globals().keys()
    assert set(re.findall(r"\]\((\w+)\.py\)", (EXAMPLES / "README.md").read_text())) == names


def test_drop_in(run_example):
    tutorial.write_gsm8k()
    tutorial.save_guessing_model(QWEN)
    trainer = run_example("drop_in", max_completion_length=16)
    assert 0 < logged(trainer, "rewards/math_reward/mean")[0] < 1
    assert {"adapter_model.safetensors", "README.md", "curves.png"} <= {f.name for f in Path("runs/drop_in").iterdir()}


def test_custom_aggregation(run_example):
    weights = run_example("custom_aggregation").response_weights(torch.tensor([1, 100, 100, 200]), 4)
    assert (weights / weights[1]).tolist() == pytest.approx([2, 1, 1, 0.5])


def test_custom_reward(run_example):
    trainer = run_example("custom_reward")
    assert 0 < logged(trainer, "rewards/within_budget/mean")[0] <= 1
    assert logged(trainer, "dynamic_sampling/rounds")[0] >= 1


def test_async_judge(run_example, monkeypatch):
    with mock_judge.serving() as judge:
        settings = {"OPENAI_BASE_URL": judge.url, "OPENAI_API_KEY": "none", "JUDGE_MODEL": "any", "NO_PROXY": "*"}
        for name, value in (settings | {"JUDGE_SECONDS": mock_judge.TIME_LIMIT}).items():
            monkeypatch.setenv(name, str(value))
        trainer = run_example("async_judge", max_completion_length=8)
    assert len(judge.verdicts) >= 16, "the call that failed and the one that was too slow are made again"
    assert logged(trainer, "rewards/judge/mean") == [pytest.approx(judge.verdicts.count("Yes.") / 16, abs=0.07)]
    assert 1 < judge.most_waiting <= 8


def test_from_an_adapter(run_example, vlnorm, caplog, monkeypatch):
    tutorial.save_guessing_model("HuggingFaceTB/SmolLM2-135M-Instruct")
    ones = Dataset.from_list([{"prompt": [{"role": "user", "content": "0 + 1?"}], "answer": 1}] * 8)
    monkeypatch.setattr(Dataset, "from_list", lambda rows: ones)  # sums that the guessing model can solve
    monkeypatch.setattr(trl, "SFTConfig", lambda *args, **kwargs: SFTConfig(*args, **kwargs | {"max_steps": 1}))
    trainer = run_example("from_an_adapter")
    assert logged(trainer, "kl")[0] < 1e-9
    assert vlnorm("merge", "runs/from_an_adapter")[0] == 0
    torch.testing.assert_close(logits(load("runs/from_an_adapter-merged")), logits(trainer.model), atol=1e-3, rtol=1e-3)
    assert our_warnings(caplog) == []


def test_tools(run_example, monkeypatch):
    save_tiny_model("qwen2", QWEN)
    tokenizer = transformers.AutoTokenizer.from_pretrained(QWEN, chat_template=qwen2_5_chat_template)
    tokenizer.add_special_tokens({"eos_token": "<|im_end|>", "additional_special_tokens": ["<|im_start|>"]})
    tokenizer.save_pretrained(QWEN)
    model = load(QWEN)
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    model.save_pretrained(QWEN)

    def reply(text, row):
        """Calls the tool, and then copies its result. Every other response gets the result wrong."""
        if result := re.search(r"<tool_response>\n(\d+)", text):
            return f"\\boxed{{{int(result[1]) + row % 2}}}"
        a, b = re.search(r"What is (\d+) times (\d+)", text).groups()
        return f'<tool_call>\n{{"name": "multiply", "arguments": {{"a": {a}, "b": {b}}}}}\n</tool_call>'

    def generate(model, input_ids, **_):
        replies = [reply(text, row) + "<|im_end|>" for row, text in enumerate(tokenizer.batch_decode(input_ids))]
        padded = tokenizer(replies, padding=True, padding_side="right", return_tensors="pt")
        return torch.cat([input_ids, padded.input_ids], dim=1)

    monkeypatch.setattr(transformers.Qwen2ForCausalLM, "generate", generate)
    trainer = run_example("tools", per_device_train_batch_size=4)
    assert (logged(trainer, "tools/call_frequency"), logged(trainer, "tools/failure_frequency")) == ([1], [0])
    assert logged(trainer, "reward") == [0.5]
    assert '"name": "multiply"' in Path("runs/tools/README.md").read_text()
