"""What `make test-gpu` runs: tests on one real GPU, then a step's time beside `GRPOTrainer`'s. It needs no network.

With `--small`, the same code runs on the CPU with a tiny model.
"""

import argparse
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
TESTS = ("trainer/test_gradients.py", "prefixes/test_sharing.py", "sampling/test_lean_layers.py", "runs/test_resume.py")


def run_tests(device: str, precision: str) -> tuple[bool, str]:
    """Whether they passed, and pytest's last line."""
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "--show-capture=no", "-m", "on_the_gpu", *TESTS]
    environment = os.environ | {"TEST_DEVICE": device, "TEST_PRECISION": precision, "USE_HUB_KERNELS": "0"}
    done = subprocess.run(command, cwd=ROOT / "tests", env=environment, stdout=subprocess.PIPE, text=True)
    print(done.stdout, flush=True)
    return done.returncode == 0, done.stdout.strip().rpartition("\n")[2]


def time_a_step(precision: str, small: bool) -> tuple[bool, str]:
    size = "--model qwen2 --groups 2 --steps 1" if small else "--model qwen2.5-0.5b --groups 8 --steps 3"
    workload = "--lengths short long-tailed --prompt_tokens 256 --without_signal 0.5 --micro_batches 8 --turns 1 --lora"
    command = [sys.executable, "benchmarks/step.py", *size.split(), *workload.split(), "--precision", precision]
    done = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    return done.returncode == 0, done.stdout.strip("\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    small = parser.parse_args().small
    if not (small or torch.cuda.is_available()):
        sys.exit(f"`make test-gpu` needs a GPU, and torch {torch.__version__} sees none.")
    device, name = ("cpu", "CPU") if small else ("cuda", torch.cuda.get_device_name())
    half = "bf16" if small or torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"

    tests = {precision: run_tests(device, precision) for precision in ("float32", half)}
    was_timed, times = time_a_step(half, small)
    versions = ", ".join(f"{library} {version(library)}" for library in ("vlnorm-trl", "trl", "transformers", "torch"))
    print(f"Paste this into your report.\n\n| {name} | {versions} |\n|---|---|")
    for precision, (_, summary) in tests.items():
        print(f"| tests in {precision} | {summary} |")
    print(f"\nA step with LoRA in {half}:\n\n```text\n{times if was_timed else 'It failed: see above.'}\n```")
    sys.exit(not (was_timed and all(passed for passed, _ in tests.values())))


if __name__ == "__main__":
    main()
