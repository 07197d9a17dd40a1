"""The models, prompts, response lengths and rewards that both trainers get."""

import math
import random
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import torch
import transformers
from datasets import Dataset

from vlnorm_rewards import countdown_reward
from vlnorm_trl.data.puzzles import distinct_puzzles
from vlnorm_trl.shipped import model_path

MEDIAN_LENGTH, LOG_SPREAD = 24, 0.9
MEAN_LENGTH = 35
CAPS = {"long-tailed": 192, "equal": 192, "geometric": 128, "short": 8}
RANDOM_MODELS: dict[str, dict[str, Any]] = {
    "qwen2": {  # the starter's size
        "hidden_size": 128, "intermediate_size": 352, "num_hidden_layers": 4, "vocab_size": 264,
        "num_attention_heads": 4, "num_key_value_heads": 4,
    },
    "llama": {"hidden_size": 192, "intermediate_size": 512, "num_hidden_layers": 4, "num_key_value_heads": 2},
    "gpt_neox": {"hidden_size": 96, "intermediate_size": 384, "num_hidden_layers": 6},
    "qwen2.5-0.5b": {
        "hidden_size": 896, "intermediate_size": 4864, "num_hidden_layers": 24, "vocab_size": 151936,
        "num_attention_heads": 14, "num_key_value_heads": 2, "tie_word_embeddings": True,
    },
}  # fmt: skip


@dataclass(frozen=True)
class Workload:
    model: str
    groups: int
    group_size: int
    shape: str  # of the lengths: a key of CAPS
    without_signal: float
    prompt_tokens: int = 0  # pads each prompt to so many of the starter's tokens
    precision: str = "float32"  # or the mixed precision: bf16 or fp16
    lora: bool = False

    @property
    def lengths(self) -> list[int]:
        """Evenly spaced quantiles of the distribution. Every group gets some from across the range."""
        rows = self.groups * self.group_size
        quantile = {
            "long-tailed": lambda p: MEDIAN_LENGTH * math.exp(NormalDist(0, LOG_SPREAD).inv_cdf(p)),
            "geometric": lambda p: 0.5 + math.log(1 - p) / math.log(1 - 1 / MEAN_LENGTH),
            "equal": lambda p: MEAN_LENGTH,
            "short": lambda p: 4,
        }[self.shape]
        ranked = [min(CAPS[self.shape], max(3, round(quantile((row + 0.5) / rows)))) for row in range(rows)]
        strata = [ranked[start : start + self.groups] for start in range(0, rows, self.groups)]
        for number, stratum in enumerate(strata):
            random.Random(number).shuffle(stratum)
        return [length for group in zip(*strata, strict=True) for length in group]

    @property
    def has_signal(self) -> list[bool]:
        """For each row. Groups with signal are spread evenly."""
        share = 1 - self.without_signal
        marks = [int((group + 1) * share + 1e-9) > int(group * share + 1e-9) for group in range(self.groups)]
        return [mark for mark in marks for _ in range(self.group_size)]

    def dataset(self) -> Dataset:
        puzzles = distinct_puzzles(self.groups, (3, 4), held_out=False)
        prompts = (f"{list(p.nums)}={p.target}".rjust(self.prompt_tokens - 1) + "<think>" for p in puzzles)
        return Dataset.from_list([{"prompt": text, **p._asdict()} for text, p in zip(prompts, puzzles, strict=True)])

    def reward(self, **kwargs: Any) -> list[float]:
        countdown_reward(**kwargs)  # for its cost; the signal is fixed below
        return [float(signal and row % 2) for row, signal in enumerate(self.has_signal)]

    def load(self) -> tuple[Any, Any]:
        if self.model in RANDOM_MODELS:
            tokenizer = transformers.AutoTokenizer.from_pretrained(model_path("starter"))
            sizes = {"vocab_size": 2048, "num_attention_heads": 6, **RANDOM_MODELS[self.model]}
            config = transformers.AutoConfig.for_model(
                self.model.partition(".")[0], eos_token_id=tokenizer.eos_token_id, **sizes
            )
            return transformers.AutoModelForCausalLM.from_config(config), tokenizer
        path = model_path(self.model)
        return (
            transformers.AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32),
            transformers.AutoTokenizer.from_pretrained(path),
        )


class ScriptedLengths(transformers.StoppingCriteria):
    """Ends each row at its given length, so that both trainers really sample, and sample equally much.

    Rows may move, so a row carries its length as its first token. `generate` pads an ended row with the end token.
    """

    def __init__(self, lengths: list[int], prompt_width: int) -> None:
        self.lengths, self.prompt_width = lengths, prompt_width

    def __call__(self, input_ids: torch.Tensor, scores: Any, **kwargs: Any) -> torch.Tensor:
        generated = input_ids.shape[1] - self.prompt_width
        if generated == 1:
            input_ids[:, -1] = input_ids.new_tensor(self.lengths)
        return input_ids[:, self.prompt_width] <= generated + 1


def script_lengths(model: Any, lengths: list[int], end_token: int) -> None:
    generate = model.generate

    def scripted(**inputs: Any) -> torch.Tensor:
        stop = transformers.StoppingCriteriaList([ScriptedLengths(lengths, inputs["input_ids"].shape[1])])
        return torch.nn.functional.pad(generate(**inputs, stopping_criteria=stop), (0, 1), value=end_token)

    model.generate = scripted
