"""Feed the loss's log-probabilities and entropies to the monitor of `sampling/surprise_gap`."""

import torch

from .. import batches
from ..batches import SAMPLED_AT_STEP, STALE_TOKENS, WEIGHTS, Batch
from ..sampling import surprise
from ..sampling.responses import PolicySample
from ..sampling.rollouts import Rollout
from .recording import SCORING_METHOD
from .setup import Setup


class SamplerCheck(Setup):
    def _with_sampling_step(self, batch: Batch, rollouts: list[Rollout], stale_tokens: list[int] | None) -> Batch:
        """Note which weights sampled each row. That is unknown where an override has written the responses itself."""
        are_samples = all(isinstance(rollout.generated.completion_ids, PolicySample) for rollout in rollouts)
        is_known = rollouts and (are_samples or not self._find_override("_generate", "_generate_single_turn"))
        step = self.state.global_step if is_known else batches.UNKNOWN_STEP
        batch[SAMPLED_AT_STEP] = torch.full_like(batch[WEIGHTS], step, dtype=torch.long)
        if stale_tokens is not None:
            batch[STALE_TOKENS] = torch.tensor(stale_tokens, device=batch[WEIGHTS].device)
        return batch

    def _check_sampler(self, inputs: Batch, logps_and_entropies: list[torch.Tensor]) -> None:
        """It judges in a step's last micro-batch, before the backward pass in which DeepSpeed changes the weights."""
        if logps_and_entropies and SAMPLED_AT_STEP in inputs:
            logps, entropies = logps_and_entropies
            self._surprise.add(logps, entropies, batches.fresh_tokens(inputs, self.state.global_step))
        if self.accelerator.sync_gradients:
            self._record(
                self._surprise.finish_step_on_all_ranks(self._intended_sampler_differences(), self._keep_rate())
            )

    def _keep_rate(self) -> float:
        if self.args.segment_tokens:  # its fresh tokens are a narrow choice: those with which a group has just finished
            return 0.0
        if not (self.args.dynamic_sampling and self.keep_counts):
            return 1.0
        informative, sampled = self.keep_counts[-1]
        return informative / sampled

    def _intended_sampler_differences(self) -> list[str]:
        differences = {
            "`rollout_func`": self.rollout_func,
            "a replaced `generate`": "generate" in vars(self.model),
            "a model whose output depends on its padding": self._forward.findings.depends_on_padding,
            f"your own `{SCORING_METHOD}`": self._find_override(SCORING_METHOD),
        }
        ours = [name for name, applies in differences.items() if applies]
        return ours + surprise.other_intended_differences(self.args, self.model)
