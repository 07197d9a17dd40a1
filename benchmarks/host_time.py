"""The host's own time in a step of the paper's size, with scripted responses. It needs vLLM to be installed.

    python benchmarks/host_time.py [--responses 160] [--dynamic_sampling] [--profile]

A stand-in engine answers at once, and the model has no layers. What is left is the Python around them, during which a
GPU would wait. 160 responses are one device's share of the paper's batch on eight GPUs. Their lengths are log-normal,
with a median of 1,000 tokens and a limit of 3,072.
"""

import argparse
import cProfile
import pstats
import random
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any

import transformers
from datasets import Dataset
from trl import GRPOConfig, GRPOTrainer
from trl.generation import vllm_generation

from vlnorm_rewards import countdown_reward
from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.runs.console import print_table
from vlnorm_trl.shipped import model_path
from vlnorm_trl.trl_internals.patching import shadowed
from vlnorm_trl.trl_internals.versions import with_installed_names

GROUP, LIMIT, OPTIMIZER_STEPS, BATCHES = 10, 3072, 4, 3
SECONDS: defaultdict[str, float] = defaultdict(float)


def timed(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        started = time.perf_counter()
        result = function(*args, **kwargs)
        SECONDS[name] += time.perf_counter() - started
        return result

    return call


class ScriptedEngine:
    """In `vllm.LLM`'s place. Half of the groups have no signal."""

    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer, self._random = tokenizer, random.Random(0)
        model = SimpleNamespace(load_weights=lambda weights: None)
        worker = SimpleNamespace(model_runner=SimpleNamespace(model=model))
        self.llm_engine = SimpleNamespace(model_executor=SimpleNamespace(driver_worker=worker))
        self.generate = timed(self._generate, "engine")

    def reset_prefix_cache(self) -> None:
        pass

    def _generate(self, prompts: list[Any], sampling_params: Any, **kwargs: Any) -> list[Any]:
        requests = sampling_params if isinstance(sampling_params, list) else [sampling_params] * len(prompts)
        outputs = []
        for row, (prompt, request) in enumerate(zip(prompts, requests, strict=True)):
            answer = "1+2" if row % 2 and row // GROUP % 2 else "1-2"
            ending = [*self._tokenizer.encode(f"</think><answer>{answer}</answer>"), self._tokenizer.eos_token_id]
            length = min(LIMIT, max(64, int(1000 * self._random.lognormvariate(0, 0.8))))
            ids = self._random.choices(range(15, 25), k=length - len(ending)) + ending
            entry = SimpleNamespace(logprob=-1.0, rank=1)
            logprobs = None if request.logprobs is None else [{token: entry} for token in ids]
            response = SimpleNamespace(token_ids=ids, logprobs=logprobs)
            outputs.append(SimpleNamespace(prompt_token_ids=prompt["prompt_token_ids"], outputs=[response]))
        return outputs


def measure(ours: bool, options: argparse.Namespace) -> float:
    """Seconds for each generation batch and its optimizer steps, outside the engine and the model."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(model_path("starter"))
    shape = {"hidden_size": 8, "num_hidden_layers": 0, "num_attention_heads": 1, "num_key_value_heads": 1}
    model = transformers.Qwen2ForCausalLM(transformers.Qwen2Config(vocab_size=len(tokenizer), **shape))
    vllm_generation.LLM = lambda **kwargs: ScriptedEngine(tokenizer)
    rows = [{"prompt": f"{number:04d}" + "7" * 150 + "<think>", "nums": [1, 2], "target": 3} for number in range(4096)]
    only_ours: dict[str, Any] = {"dynamic_sampling": options.dynamic_sampling} if ours else {}
    with tempfile.TemporaryDirectory() as folder:
        args = (VLNormGRPOConfig if ours else GRPOConfig)(
            folder,
            loss_type="dapo",
            num_generations=GROUP,
            generation_batch_size=options.responses,
            per_device_train_batch_size=2,
            gradient_accumulation_steps=options.responses // OPTIMIZER_STEPS // 2,
            max_steps=OPTIMIZER_STEPS * BATCHES,
            max_completion_length=LIMIT,
            use_vllm=True,
            vllm_mode="colocate",
            vllm_importance_sampling_correction=False,
            use_cpu=True,
            bf16=False,
            save_strategy="no",
            disable_tqdm=True,
            **with_installed_names({"activation_checkpointing": False}),
            **only_ours,
        )
        trainer_class = VLNormGRPOTrainer if ours else GRPOTrainer
        trainer = trainer_class(model, countdown_reward, args, Dataset.from_list(rows), processing_class=tokenizer)
        trainer.remove_callback(transformers.PrinterCallback)
        model.forward = timed(model.forward, "model")
        trainer.accelerator.backward = timed(trainer.accelerator.backward, "model")
        SECONDS.clear()
        profile = cProfile.Profile()
        # Epochs are timed, to leave out what `train` does only once.
        timing_epochs = shadowed(trainer, _run_epoch=timed(trainer._run_epoch, "all"))
        with timing_epochs, profile if ours and options.profile else nullcontext():
            trainer.train()
    if ours and options.profile:
        pstats.Stats(profile).sort_stats("cumulative").print_stats(70)
    return (SECONDS["all"] - SECONDS["engine"] - SECONDS["model"]) / BATCHES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--responses", type=int, default=160)
    parser.add_argument("--dynamic_sampling", action="store_true")
    parser.add_argument("--profile", action="store_true")
    options = parser.parse_args()
    theirs, ours = measure(False, options), measure(True, options)
    print_table(
        ("", "host seconds for each batch", "ratio"), [("GRPOTrainer", theirs, 1.0), ("ours", ours, ours / theirs)]
    )


if __name__ == "__main__":
    main()
