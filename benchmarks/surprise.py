"""The noise and the bias of `sampling/surprise_gap`, with a real vLLM: `python benchmarks/surprise.py`.

The starter trains on three-number puzzles until it solves most of them. Before and after, 2,048 responses are sampled
and scored. The engine computes in bfloat16, and the trainer in both bfloat16 and float32.
"""

import math
import tempfile
from collections.abc import Sequence
from typing import Any

import torch

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.recipe.assembly import build_trainer
from vlnorm_trl.recipe.settings import load_recipe
from vlnorm_trl.runs.console import print_table
from vlnorm_trl.sampling import surprise
from vlnorm_trl.sampling.rollouts import Rollout

QUESTIONS, GROUP = 256, 8
SETTINGS = """
    --use_vllm true --vllm_mode colocate --vllm_importance_sampling_correction false --bf16 true --max_steps 60
    --eval_strategy no --save_strategy no --logging_steps 1
"""


def sample(trainer: VLNormGRPOTrainer, questions: int = QUESTIONS) -> list[Rollout]:
    return trainer.sample_and_score([trainer.train_dataset[number // GROUP] for number in range(questions * GROUP)])


@torch.no_grad()
def sums_by_response(model: Any, rollouts: Sequence[Rollout], dtype: torch.dtype) -> list[list[float]]:
    sums = []
    for rollout in rollouts:
        prompt, completion = rollout.generated.prompt_ids, rollout.generated.completion_ids
        with torch.autocast("cpu", dtype, enabled=dtype != torch.float32):
            hidden = model.model(torch.tensor([[*prompt, *completion]])).last_hidden_state[:, len(prompt) - 1 : -1]
            policy = torch.distributions.Categorical(logits=model.lm_head(hidden).float())
        logps = policy.log_prob(torch.tensor([completion]))
        sums.append(surprise.token_sums(logps, policy.entropy(), torch.ones_like(logps)).tolist())
    return sums


def table_row(name: str, sums: Sequence[Sequence[float]], kept_share: float = 1.0) -> list[Any]:
    tally = surprise.Tally.sum(sums).selected_at(kept_share, GROUP)
    standard_error = math.sqrt(tally.squares) / tally.tokens
    return [name, f"{tally.tokens:,.0f}", f"{tally.gap:+.4f}", f"{standard_error:.4f}", f"{tally.allowed_gap():.3f}"]


def measure(trainer: VLNormGRPOTrainer, when: str) -> list[list[Any]]:
    rollouts = sample(trainer)
    solved = torch.tensor([rollout.rewards[0] for rollout in rollouts]).view(-1, GROUP)
    has_signal = (solved.std(1) > 0).repeat_interleave(GROUP).tolist()
    when += f", {solved.mean():.0%} solved"
    in_bfloat16 = sums_by_response(trainer.model, rollouts, torch.bfloat16)
    with_signal = [sums for sums, is_kept in zip(in_bfloat16, has_signal, strict=True) if is_kept]
    kept_share = len(with_signal) / len(rollouts)
    rows = [
        table_row(f"{when}: float32, all rows", sums_by_response(trainer.model, rollouts, torch.float32)),
        table_row(f"{when}: bfloat16, all rows", in_bfloat16),
        table_row(f"{when}: bfloat16, the {kept_share:.0%} with signal", with_signal, kept_share),
    ]
    trainer.vllm_generation.temperature = 1.3
    hotter = sums_by_response(trainer.model, sample(trainer, QUESTIONS // 4), torch.bfloat16)
    trainer.vllm_generation.temperature = 1.0
    return [*rows, table_row(f"{when}: sampled at temperature 1.3", hotter)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        trainer = build_trainer(load_recipe("quickstart", [*SETTINGS.split(), "--output_dir", folder]), evaluate=False)
        rows = measure(trainer, "at the start")
        from_first_weights = sample(trainer, QUESTIONS // 4)
        trainer.train()
        rows += measure(trainer, "at the end")
        rows.append(
            table_row("weights never synced", sums_by_response(trainer.model, from_first_weights, torch.bfloat16))
        )
    print_table(("", "tokens", "gap", "standard error", "warns above"), rows)
    gaps = torch.tensor([entry[surprise.METRIC] for entry in trainer.state.log_history if surprise.METRIC in entry])
    for name, part in (("first", gaps[:20]), ("last", gaps[-20:])):
        print(f"The {name} 20 steps logged {part.mean():+.4f} ± {part.std():.4f}, and at most {part.abs().max():.3f}.")
    trainer.end()


if __name__ == "__main__":
    main()
