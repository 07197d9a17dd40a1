"""The waste of dynamic sampling at 128 groups a batch, by simulation: `python benchmarks/rounds.py`."""

import random
from collections.abc import Sequence
from statistics import fmean

from vlnorm_trl.runs.console import print_table
from vlnorm_trl.sampling.round_sizes import REMEMBERED_BATCHES, round_size

GROUPS, BATCHES, RUNS = 128, 30, 100
_RISING = [0.3 + 0.6 * batch / (BATCHES - 1) for batch in range(BATCHES)]
RATES = {
    **{str(rate): [rate] * BATCHES for rate in (0.3, 0.5, 0.7, 0.9)},
    f"rising from 0.3 to 0.9 over {BATCHES} batches": _RISING,
    "falling likewise": _RISING[::-1],
    "jumping from 0.9 to 0.3": [0.9] * (BATCHES // 2) + [0.3] * (BATCHES // 2),
}


def simulate(rates: Sequence[float], seed: int) -> tuple[float, float]:
    """Groups sampled for each one needed, and rounds a batch."""
    rng, needed, rounds = random.Random(seed), 0, 0
    history: list[tuple[int, int]] = []
    for rate in rates:
        marks: list[bool] = []
        while sum(marks) < GROUPS:
            size = round_size(GROUPS, (sum(marks), len(marks)), history[-REMEMBERED_BATCHES:])
            marks += [rng.random() < rate for _ in range(size)]
            rounds += 1
        history.append((sum(marks), len(marks)))
        needed += [place for place, mark in enumerate(marks, start=1) if mark][GROUPS - 1]
    return sum(drawn for _, drawn in history) / needed, rounds / len(rates)


if __name__ == "__main__":
    results = {name: [simulate(rates, seed) for seed in range(RUNS)] for name, rates in RATES.items()}
    rows = [[name, *(f"{fmean(column):.2f}" for column in zip(*runs, strict=True))] for name, runs in results.items()]
    print_table(("keep rate", "sampled for each needed", "rounds"), rows)
