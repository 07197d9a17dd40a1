"""Have TRL make a batch while a `RolloutRecorder` records it or replays into it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from accelerate.utils import gather_object

from ..batches import Batch, Row, loss_lengths, with_rows_masked
from ..sampling.recorder import RolloutRecorder
from ..sampling.responses import Ids
from ..sampling.rollouts import Rollout
from ..sampling.stop_rules import StopRules
from ..trl_internals.interception import METHODS_THAT_SEE_SKIPPED_LOGPS, intercept
from .setup import Setup

SCORING_METHOD = "_get_per_token_logps_and_entropies"
# vLLM's log-probabilities pass through each of these, so an override may read them.
_METHODS_THAT_SEE_SAMPLER_LOGPS = (
    "_generate_single_turn",
    "_tool_call_loop",
    "_generate",
    "_generate_and_score_completions",
    "sample_and_score",
    "_prepare_inputs",
    "training_step",
    "prediction_step",
    "compute_loss",
    "_compute_loss",
)


class Recording(Setup):
    _recorder: RolloutRecorder | None = None  # of the batch that is being made
    _next_recorder: RolloutRecorder | None = None  # what evaluation or a round has prepared for the next batch
    _override_bypasses_us = False  # whether a user's `_generate_and_score_completions` never calls ours

    @property
    def _stop_rules(self) -> StopRules:
        settings = getattr(getattr(self, "vllm_generation", self), "generation_kwargs", {})
        return StopRules.from_settings(settings, self._tokenizer, self.eos_token_ids)

    def _new_recorder(self, **options: Any) -> RolloutRecorder:
        return RolloutRecorder(self._ranks, self._stop_rules, self._pending_extra_logs, self._check_forward, **options)

    def _all_ranks_can_skip_logps(self) -> bool:
        return self._ranks.all_ranks_agree(self._find_override(*METHODS_THAT_SEE_SKIPPED_LOGPS))

    def _any_rank_reads_sampler_logps(self) -> bool:
        if not self._vllm:
            return False
        loss_reads_them = self.vllm_importance_sampling_correction or self.off_policy_mask_threshold is not None
        if loss_reads_them or self.rollout_func:
            return True
        return not self._ranks.all_ranks_agree(self._find_override(*_METHODS_THAT_SEE_SAMPLER_LOGPS))

    @contextmanager
    def _next_batch_with(self, recorder: RolloutRecorder) -> Iterator[None]:
        """The block's batch takes this recorder, whichever public method or override it is asked for through."""
        self._next_recorder = recorder
        try:
            yield
        finally:
            self._next_recorder = None

    def _take_next_recorder(self) -> RolloutRecorder | None:
        recorder, self._next_recorder = self._next_recorder, None
        return recorder

    def _batch_through_overrides(self, rows: list[Row], recorder: RolloutRecorder) -> Batch:
        """Call the outermost `_generate_and_score_completions`, so that a subclass sees the rows and the batch.

        Ours applies the recorder. If an override turns out never to call ours, the recorder goes around the override.
        """
        outer_recorder = self._recorder
        self._recorder = recorder
        try:
            if not self._override_bypasses_us:
                batch = self._generate_and_score_completions(rows)
                if not self._must_make_again(recorder):
                    return batch
                self._override_bypasses_us = True
                recorder.start_again()
            return self._batch_with_recorder(self._generate_and_score_completions, rows, recorder)
        finally:
            self._recorder = outer_recorder

    def _must_make_again(self, recorder: RolloutRecorder) -> bool:
        """Whether the batch needed its recorder, and some rank made it without."""
        is_needed = recorder.is_read or recorder.replay or recorder.stop_rules.go_beyond_trl
        return bool(is_needed) and not all(gather_object([bool(recorder.recorded)]))

    def _batch_with_recorder(
        self, make_batch: Callable[[list[Row]], Batch], rows: list[Row], recorder: RolloutRecorder
    ) -> Batch:
        # TRL would also mask the responses that ended at a stop string.
        masks_here = self.mask_truncated_completions and recorder.stop_rules.go_beyond_trl
        outer_recorder = self._recorder
        self._recorder = recorder
        try:
            with intercept(self, recorder.on_generate, recorder.on_rewards, recorder.skip_logps, masks_here):
                batch = make_batch(rows)
        finally:
            self._recorder = outer_recorder
        return self._with_truncated_masked(batch, recorder.recorded) if masks_here else batch

    def _with_truncated_masked(self, batch: Batch, rollouts: list[Rollout]) -> Batch:
        mask = batch["completion_mask"]
        is_truncated = torch.tensor([rollout.is_truncated for rollout in rollouts[-len(mask) :]], device=mask.device)
        batch = with_rows_masked(batch, is_truncated)
        batch["num_items_in_batch"] = self.accelerator.gather(loss_lengths(batch).sum()).sum()
        return batch

    def _check_forward(self, prompts: list[Ids], completions: list[Ids]) -> None:
        self._forward.check_on_all_ranks(self.model, self._find_override(SCORING_METHOD), prompts, completions)
