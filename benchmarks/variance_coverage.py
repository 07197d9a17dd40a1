"""How often the 95% intervals of `vlnorm variance` hold the truth: `python benchmarks/variance_coverage.py [TRIALS]`.

Each trial makes up responses whose gradient noise has a known exponent. Lengths are log-normal and stop at a limit.
Each prompt has a scale of its own, and the noise has a heavy tail. The true savings come from a sample of many
responses to the same prompts.
"""

import sys
from collections import defaultdict

import torch

from vlnorm_trl.analysis.variance import BatchShape, SampledResponses, measure
from vlnorm_trl.analysis.variance_findings import has_enough_contrasts
from vlnorm_trl.runs.console import print_table

EXPONENT = 0.75
PROMPTS, RESPONSES, MAX_LENGTH = 6, 32, 384
SHAPE = BatchShape(groups=8, group_size=8, max_length=MAX_LENGTH)
TRUE_EXPONENTS = {"noise_exponent": EXPONENT, "advantage_exponent": 0.0, "exponent": EXPONENT}


def synthetic_sample(responses: int, solve_rate: float, seed: int) -> SampledResponses:
    generator = torch.Generator().manual_seed(seed)
    size = (PROMPTS, responses)
    median_lengths = torch.linspace(100, 250, PROMPTS)[:, None]
    lengths = (median_lengths * (0.6 * torch.randn(size, generator=generator)).exp()).round().clamp(1, MAX_LENGTH)
    prompt_scales = torch.linspace(1, 3, PROMPTS)[:, None]
    heavy_tail = (0.6 * torch.randn(size, generator=generator)).exp()
    noise = prompt_scales * heavy_tail * lengths**EXPONENT
    scores = torch.randn(*size, 64, generator=generator) * noise.sqrt()[..., None]
    rewards = (torch.rand(size, generator=generator) < solve_rate).float()
    return SampledResponses(scores, lengths, rewards)


def true_saving() -> float:
    """Of α = 1. Rewards are independent of everything else, so it is the same with and without advantages."""
    sample = synthetic_sample(8 * 20_000, solve_rate=0, seed=2**31)
    generator = torch.Generator().manual_seed(0)
    groups = torch.randperm(PROMPTS * 20_000, generator=generator)
    lengths = sample.lengths.view(-1, 8)[groups].view(-1, 64)
    noise = sample.gradient_noise().view(-1, 8)[groups].view(-1, 64)
    relative_weights = (1 / lengths) / (1 / lengths).mean(1, keepdim=True)
    return 1 - float((relative_weights.square() * noise).mean() / noise.mean())


def main(trials: int) -> None:
    truths = TRUE_EXPONENTS | dict.fromkeys(("noise_saved", "variance_saved"), true_saving())
    table = []
    for solve_rate in (0.3, 0.02):
        hits = defaultdict(list)
        for seed in range(trials):
            result = measure(synthetic_sample(RESPONSES, solve_rate, seed), SHAPE, batches=500, seed=seed)
            at_alpha_1 = next(row for row in result["methods"] if row["alpha"] == 1)
            intervals = result | at_alpha_1
            if not has_enough_contrasts(result):
                intervals["variance_saved"] = None  # the report does not show it
            for key, truth in truths.items():
                if interval := intervals[key]:
                    hits[key].append(interval["low"] <= truth <= interval["high"])
        table.append([f"{solve_rate:.0%}", *(f"{sum(hits[key])} / {len(hits[key])}" for key in truths)])
    print_table(("solved", *truths), table)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
