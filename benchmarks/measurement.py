"""Time a few steps of one trainer, in a process of its own so that its peak memory is its own."""

import functools
import multiprocessing
import resource
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from typing import Any

import psutil
import torch
import transformers
from peft import LoraConfig
from trl import GRPOConfig, GRPOTrainer
from workload import CAPS, Workload, script_lengths

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.trl_internals.versions import with_installed_names


class Meter(transformers.TrainerCallback):
    """Seconds and tokens of each step, by phase."""

    def __init__(self, trainer: GRPOTrainer) -> None:
        self.steps: list[dict[str, float]] = []
        self._current: dict[str, float] = defaultdict(float)
        self._trainer, self._phase = trainer, "update"
        trainer.add_callback(self)
        trainer.model.get_input_embeddings().register_forward_hook(self._count_tokens)
        timed = [(trainer, "_calculate_rewards", "reward"), (trainer, "response_weights", "bookkeeping")]
        if trainer.use_vllm:
            # A timer on `_generate` would be an override, which makes our trainer ask vLLM for log-probabilities.
            timed += [(trainer.vllm_generation, name, "generation") for name in ("sync_weights", "generate")]
        else:
            timed.append((trainer, "_generate", "generation"))
        for owner, method, phase in timed:
            if hasattr(owner, method):
                setattr(owner, method, self.timed(getattr(owner, method), phase))

    def on_epoch_begin(self, *args: Any, **kwargs: Any) -> None:
        # An epoch is one generation batch here, and unlike a step it begins before its data is loaded.
        self._current = defaultdict(float, step=-self._now())

    def on_epoch_end(self, *args: Any, **kwargs: Any) -> None:
        step = self._current
        step["step"] += self._now()
        self.steps.append({**step, "update": step["step"] - step["generation"] - step["reward"]})

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        self.steps = []
        if parts := getattr(self._trainer, "_vlnorm", None):
            parts.update._pack = self.timed(parts.update._pack, "bookkeeping")

    def _count_tokens(self, module: Any, inputs: tuple[torch.Tensor], output: Any) -> None:
        self._current[f"{self._phase}_tokens"] += inputs[0].numel()

    def timed(self, method: Any, phase: str) -> Any:
        @functools.wraps(method)
        def call(*args: Any, **kwargs: Any) -> Any:
            self._phase, started = phase, self._now()
            result = method(*args, **kwargs)
            self._phase = "update"
            self._current[phase] += self._now() - started
            return result

        return call

    @staticmethod
    def _now() -> float:
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        return time.perf_counter()


def ratio(above: list[dict[str, float]], below: list[dict[str, float]], key: str) -> str:
    """The median and the range of the turns' ratios."""
    ratios = [one[key] / other[key] for one, other in zip(above, below, strict=True)]
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def measure(workload: Workload, ours: bool, micro_batch: int, steps: int, sample: bool = True) -> dict[str, float]:
    """Each phase's median over the steps. Without `sample`, responses are made up."""
    # The child is forked with the imports done and no model run, which saves seconds. CUDA forbids that.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn" if torch.cuda.is_available() else "fork")) as child:
        return child.submit(_measure, workload, ours, micro_batch, steps, sample).result()


def _measure(workload: Workload, ours: bool, micro_batch: int, steps: int, sample: bool) -> dict[str, float]:
    memory_before = psutil.Process().memory_info().rss
    transformers.set_seed(0)
    transformers.logging.disable_progress_bar()
    model, tokenizer = workload.load()
    lengths, dataset = workload.lengths, workload.dataset()
    prompts = [ids for ids in tokenizer(list(dataset["prompt"])).input_ids for _ in range(workload.group_size)]
    script_lengths(model, lengths, tokenizer.eos_token_id)
    made_up = {"prompt_ids": prompts, "completion_ids": [[5] * length for length in lengths], "logprobs": None}
    with tempfile.TemporaryDirectory() as folder:
        args = (VLNormGRPOConfig if ours else GRPOConfig)(
            folder,
            loss_type="dapo",
            num_generations=workload.group_size,
            per_device_train_batch_size=micro_batch,
            gradient_accumulation_steps=len(lengths) // micro_batch,
            max_completion_length=CAPS[workload.shape],
            generation_kwargs={"suppress_tokens": [tokenizer.eos_token_id]},
            max_steps=steps,
            shuffle_dataset=False,
            disable_dropout=True,
            **with_installed_names({"activation_checkpointing": False}),
            bf16=workload.precision == "bf16",
            fp16=workload.precision == "fp16",
            use_cpu=not torch.cuda.is_available(),
            save_strategy="no",
            disable_tqdm=True,
        )
        trainer = (VLNormGRPOTrainer if ours else GRPOTrainer)(
            model, workload.reward, args, dataset, processing_class=tokenizer,
            rollout_func=None if sample else lambda *_: made_up,
            peft_config=LoraConfig(r=16, target_modules="all-linear", task_type="CAUSAL_LM") if workload.lora else None,
        )  # fmt: skip
        trainer.remove_callback(transformers.PrinterCallback)
        meter = Meter(trainer)
        trainer.train()

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - memory_before
    return {
        **{key: median(step[key] for step in meter.steps) for key in meter.steps[0]},
        "peak_bytes": torch.cuda.max_memory_allocated() if torch.cuda.is_available() else peak,
        # The end token is appended, and the token before it is never read back in.
        "generation_needed": sum(map(len, prompts)) / workload.group_size + sum(lengths) - 2 * len(lengths),
        "update_needed": sum(
            len(prompt) + length - 1
            for prompt, length, signal in zip(prompts, lengths, workload.has_signal, strict=True)
            if signal
        ),
    }
