"""Choose the tokens that `sampling/surprise_gap` judges, and feed them to its monitor."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from .. import batches
from ..batches import SAMPLED_AT_STEP, STALE_TOKENS, WEIGHTS, Batch
from ..trl_internals.metrics import Metrics
from ..trl_internals.overrides import FindOverride, ReliesOn
from .rollouts import Rollout
from .surprise import SurpriseMonitor


@dataclass
class SamplerCheck:
    monitor: SurpriseMonitor
    find_override: FindOverride
    intended_differences: Callable[[], list[str]]  # what makes the sampler differ from the policy by design
    keep_rate: Callable[[], float]  # the share of sampled groups that reached the batch
    is_on: bool = True

    def with_sampling_step(
        self, batch: Batch, step: int, rollouts: list[Rollout], stale_tokens: list[int] | None
    ) -> Batch:
        """Note which weights sampled each row. That is unknown where an override has written the responses itself."""
        are_samples = all(rollout.is_as_sampled for rollout in rollouts)
        is_known = rollouts and (are_samples or not self.find_override(ReliesOn.RESPONSES_ARE_SAMPLES))
        sampled_at = step if is_known else batches.UNKNOWN_STEP
        batch[SAMPLED_AT_STEP] = torch.full_like(batch[WEIGHTS], sampled_at, dtype=torch.long)
        self.monitor.note_generation_batch(batch)
        if stale_tokens is not None:
            batch[STALE_TOKENS] = torch.tensor(stale_tokens, device=batch[WEIGHTS].device)
        return batch

    def add_on_all_ranks(
        self, micro_batch: Batch, logps_and_entropies: list[torch.Tensor], step: int, is_last: bool
    ) -> Metrics:
        """It judges in a step's last micro-batch, before the backward pass in which DeepSpeed changes the weights."""
        if not self.is_on:
            return {}
        if logps_and_entropies and SAMPLED_AT_STEP in micro_batch:
            logps, entropies = logps_and_entropies
            self.monitor.add(logps, entropies, batches.fresh_tokens(micro_batch, step))
        if not is_last:
            return {}
        return self.monitor.finish_step_on_all_ranks(self.intended_differences(), self.keep_rate())
