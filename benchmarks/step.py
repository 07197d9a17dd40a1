"""GRPOTrainer against VLNormGRPOTrainer, in turn in one run: `python benchmarks/step.py --model starter`."""

import argparse
import os
from dataclasses import replace
from statistics import median

import with_vllm
from measurement import measure, ratio
from workload import CAPS, RANDOM_MODELS, Workload

from vlnorm_trl.runs.console import print_table
from vlnorm_trl.trl_internals.vllm_patches import unpacked_vllm_weights

Result = dict[str, float]

HEADER = (
    "lengths", "no signal", "trainer", "step s", "generation s", "reward s", "update s", "peak MB",
    "generation tokens / needed", "update tokens / needed", "step ×", "update ×", "memory ×",
)  # fmt: skip


def best_micro_batch(workload: Workload, options: argparse.Namespace) -> int:
    """The size at which GRPOTrainer's update is fastest. Both trainers then use it."""
    rows = workload.groups * workload.group_size
    sizes = [size for size in options.micro_batches if rows % size == 0]
    if len(sizes) == 1:
        return sizes[0]
    times = {size: measure(workload, False, size, options.steps, sample=False)["update"] for size in sizes}
    print(
        "GRPOTrainer's update by micro-batch size:",
        ", ".join(f"{size}: {t:.2f} s" for size, t in times.items()),
        flush=True,
    )
    return min(times, key=times.__getitem__)


def medians(results: list[Result]) -> Result:
    return {key: median(result[key] for result in results) for key in results[0]}


def cells(turns: list[Result], trls_turns: list[Result]) -> list[str]:
    result = medians(turns)
    return [
        *(f"{result[phase]:.3f}" for phase in ("step", "generation", "reward", "update")),
        f"{result['peak_bytes'] / 1e6:.0f}",
        *(f"{result[f'{p}_tokens']:.0f} / {result[f'{p}_needed']:.0f}" for p in ("generation", "update")),
        *(ratio(trls_turns, turns, phase) for phase in ("step", "update")),
        ratio(turns, trls_turns, "peak_bytes"),
    ]


def compare(base: Workload, options: argparse.Namespace) -> None:
    rows = []
    for lengths in options.lengths:
        workload = replace(base, shape=lengths)
        size = best_micro_batch(workload, options)
        # GRPOTrainer does the same work whatever the share without signal, so it runs once a turn.
        cases = [(False, 0.0), *((True, share) for share in options.without_signal)]
        turns = [
            [measure(replace(workload, without_signal=share), ours, size, options.steps) for ours, share in cases]
            for _ in range(options.turns)
        ]
        results = [list(of_case) for of_case in zip(*turns, strict=True)]
        for (ours, share), of_case in zip(cases, results, strict=True):
            rows.append([lengths, f"{share:.0%}", "ours" if ours else "TRL's", *cells(of_case, results[0])])
    print_table(HEADER, rows)


def scale(base: Workload, options: argparse.Namespace) -> None:
    rows = []
    for groups in (base.groups, 10 * base.groups):
        workload = replace(base, groups=groups, without_signal=0.5)
        result = medians(
            [measure(workload, True, options.micro_batches[0], options.steps) for _ in range(options.turns)]
        )
        rows.append([groups * base.group_size, result["step"], f"{result['bookkeeping'] / result['step']:.2%}"])
    print_table(("responses", "step s", "planning and weights"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="starter", help=f"a model, or untrained: {', '.join(RANDOM_MODELS)}")
    parser.add_argument("--groups", type=int, default=20)
    parser.add_argument("--group_size", type=int, default=8)
    parser.add_argument("--lengths", nargs="+", choices=CAPS, default=["long-tailed", "equal"])
    parser.add_argument("--without_signal", nargs="+", type=float, default=[0.0, 0.5, 0.8])
    parser.add_argument("--micro_batches", nargs="+", type=int, default=[8, 16, 32, 80])
    parser.add_argument("--steps", type=int, default=3, help="in each turn")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--prompt_tokens", type=int, default=0, help="pad the prompts to this length")
    parser.add_argument("--precision", choices=("float32", "bf16", "fp16"), default="float32")
    parser.add_argument("--lora", action="store_true", help="train an adapter of rank 16")
    parser.add_argument("--vllm", choices=("update", "dynamic"), help="generate with vLLM, in the paper's shape")
    parser.add_argument("--scale", action="store_true", help="ours alone, at one and ten times the responses")
    options = parser.parse_args()
    os.environ |= {"TRL_EXPERIMENTAL_SILENCE": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
    base = Workload(options.model, options.groups, options.group_size, "long-tailed", 0.0, options.prompt_tokens)
    base = replace(base, precision=options.precision, lora=options.lora)
    if options.vllm:
        with unpacked_vllm_weights():  # GRPOTrainer needs that too
            with_vllm.compare(base, options)
    else:
        (scale if options.scale else compare)(base, options)


if __name__ == "__main__":
    main()
