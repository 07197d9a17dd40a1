"""The comparisons of `step.py --vllm`: both sides sample from one real vLLM engine, in turn, in the paper's shape.

A step here is a generation batch and its four optimizer steps.
"""

import argparse
import copy
import itertools
import random
import tempfile
from dataclasses import replace
from statistics import median
from typing import Any

import torch
import transformers
from measurement import Meter, ratio
from trl import GRPOConfig, GRPOTrainer
from trl.generation import vllm_generation
from workload import CAPS, Workload

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.recipe.settings import recipe_values
from vlnorm_trl.runs.console import print_table
from vlnorm_trl.trl_internals.patching import shadowed
from vlnorm_trl.trl_internals.versions import with_installed_names

OPTIMIZER_STEPS, KEEP_RATE = 4, 0.8
_FROM_THE_RECIPE = ("aggregation", "dynamic_sampling", "dynamic_sampling_max_rounds", "epsilon_high", "delta")


def share_one_engine(lengths: list[int]) -> None:
    """Every trainer gets the same engine, whose responses have the workload's lengths."""
    start = vllm_generation.LLM
    engines: list[Any] = []

    def engine(**options: Any) -> Any:
        if not engines:
            engines.append(start(**options))
        own = copy.copy(engines[0])

        def generate(prompts: list[Any], sampling_params: Any, **kwargs: Any) -> Any:
            given = sampling_params if isinstance(sampling_params, list) else [sampling_params] * len(prompts)
            requests = [params.clone() for params in given]
            for request, length in zip(requests, itertools.cycle(lengths)):
                request.max_tokens, request.ignore_eos, request.stop_token_ids = length, True, []
            return engines[0].generate(prompts, sampling_params=requests, **kwargs)

        own.generate = generate
        return own

    vllm_generation.LLM = engine


def measure(workload: Workload, ours: bool, micro_batch: int, steps: int, **options: Any) -> dict[str, float]:
    rng, size = random.Random(0), workload.group_size

    def mostly_informative(completions: list[str], **kwargs: Any) -> list[float]:
        marks = [rng.random() < KEEP_RATE for _ in range(len(completions) // size)]
        return [float(marks[row // size] and row % 2) for row in range(len(completions))]

    model, tokenizer = workload.load()
    rows = workload.groups * size
    with tempfile.TemporaryDirectory() as folder:
        args = (VLNormGRPOConfig if ours else GRPOConfig)(
            folder, num_generations=size, generation_batch_size=rows, per_device_train_batch_size=micro_batch,
            gradient_accumulation_steps=rows // OPTIMIZER_STEPS // micro_batch, max_steps=OPTIMIZER_STEPS * steps,
            max_completion_length=CAPS[workload.shape], use_vllm=True, vllm_mode="colocate", vllm_max_model_length=512,
            vllm_importance_sampling_correction=False, shuffle_dataset=False, disable_dropout=True, bf16=False,
            use_cpu=not torch.cuda.is_available(), save_strategy="no", disable_tqdm=True,
            **with_installed_names({"activation_checkpointing": False}), **options,
        )  # fmt: skip
        reward = mostly_informative if options.get("dynamic_sampling") else workload.reward
        trainer = (VLNormGRPOTrainer if ours else GRPOTrainer)(
            model, reward, args, workload.dataset(), processing_class=tokenizer
        )
        trainer.remove_callback(transformers.PrinterCallback)
        meter = Meter(trainer)
        processor = trainer.vllm_generation.llm.llm_engine.output_processor
        with shadowed(processor, process_outputs=meter.timed(processor.process_outputs, "outputs")):
            trainer.train()
    seconds = [{**step, "rest": step["step"] - step["generation"]} for step in meter.steps]
    return {key: median(step[key] for step in seconds) for key in ("step", "generation", "outputs", "rest")}


def compare(base: Workload, options: argparse.Namespace) -> None:
    workload = replace(base, without_signal=0.5)
    share_one_engine(workload.lengths)
    sizes = [size for size in options.micro_batches if base.groups * base.group_size // OPTIMIZER_STEPS % size == 0]
    sides: dict[str, dict[str, Any]]
    if options.vllm == "update":
        sides = {"GRPOTrainer": {"ours": False, "loss_type": "dapo"}, "ours": {"ours": True, "loss_type": "dapo"}}
    else:
        recipe = {"ours": True, **{key: recipe_values("dapo_vl_norm")[key] for key in _FROM_THE_RECIPE}}
        sides = {"oversample 3": {**recipe, "dynamic_sampling_oversample": 3}, "dapo_vl_norm": recipe}
    first = next(iter(sides.values()))
    if len(sizes) > 1:  # the size that suits the other side best
        times = {size: measure(workload, micro_batch=size, steps=1, **first)["rest"] for size in sizes}
        print("all but generation by micro-batch size:", ", ".join(f"{n}: {t:.2f} s" for n, t in times.items()))
        sizes = [min(times, key=times.__getitem__)]
    turns = [
        [measure(workload, micro_batch=sizes[0], steps=options.steps, **side) for side in sides.values()]
        for _ in range(options.turns)
    ]
    results = [list(of_side) for of_side in zip(*turns, strict=True)]
    print_table(
        ("", "step s", "generation s", "of that, outputs s", "all else s", "step ×", "all but generation ×", "outputs"),
        [
            [
                name,
                *(median(turn[key] for turn in own) for key in ("step", "generation", "outputs", "rest")),
                *(ratio(results[0], own, key) for key in ("step", "rest")),
                ratio(own, results[0], "outputs"),
            ]
            for name, own in zip(sides, results, strict=True)
        ],
    )
