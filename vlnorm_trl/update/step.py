"""Run an optimizer step over only the rows that matter, in micro-batches that are packed by tokens.

The model does not change within a step, and every row carries its own aggregation weight. So rows can be dropped,
reordered and moved between ranks without changing the gradient.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object

from .. import batches
from ..batches import WEIGHTS, Batch
from ..config import VLNormGRPOConfig
from ..ranks import Ranks
from ..trl_internals import swaps
from ..trl_internals.metrics import MetricLists, merged, record, taken_metrics
from .forward import DEPENDS_ON_PADDING, Forward
from .lora_casts import without_round_trip_casts
from .planning import Plan, plan_micro_batches, plan_with_prefixes

_FALLBACK = "Keeping TRL's micro-batches, with no rows skipped or regrouped"
_OLD_LOGPS, _ROW_NUMBERS = "old_per_token_logps", "row_numbers"


@dataclass(frozen=True)
class StepPlan:
    """Which speed-ups one optimizer step takes. It is the same on all ranks."""

    step: int
    packs_rows: bool  # whether TRL's micro-batches are held back, and their rows packed anew
    defers_old_logps: bool  # whether those wait until the rewards show which rows need them
    has_kl: bool


class PackedMicroBatch(dict[str, torch.Tensor]):
    """A micro-batch of our making. It must not go through TRL's generation buffer again."""

    tokens = 0  # that carry loss; none in a filler


def accumulating(accelerator: Accelerator, model: torch.nn.Module, is_last: bool) -> AbstractContextManager[Any]:
    """Around a micro-batch. Where gradients are not sharded, they are exchanged only in a step's last one."""
    accelerator.gradient_state._set_sync_gradients(is_last)
    always_syncs = accelerator.gradient_state.plugin_kwargs.get("sync_each_batch")
    if is_last or always_syncs or accelerator.distributed_type == "DEEPSPEED":
        return nullcontext()
    return accelerator.no_sync(model)


class Update:
    """All ranks must call its public methods together."""

    def __init__(
        self,
        args: VLNormGRPOConfig,
        accelerator: Accelerator,
        ranks: Ranks,
        forward: Forward,
        rope_limit: tuple[str, int] | None,
    ) -> None:
        self._rope_limit = rope_limit
        self._args = args
        self._accelerator = accelerator
        self._ranks = ranks
        self._forward = forward
        self._held: list[Batch] = []

    def decide(
        self, step: int, reason_against_packing: str | None, reason_against_deferring: str | None, has_kl: bool
    ) -> StepPlan:
        """Plan an optimizer step. Each is planned anew, since a callback can patch the trainer at any time."""
        args = self._args
        self._held = []  # an interrupted step may have left some behind
        wants_packing = args.skip_zero_gradient_rows or args.regroup_by_tokens
        packs_rows = wants_packing and self._ranks.no_rank_objects(reason_against_packing, _FALLBACK)
        is_off_policy = args.gradient_accumulation_steps % (args.steps_per_generation * args.num_iterations) != 0
        could_defer = packs_rows and is_off_policy and not has_kl
        defers_old_logps = could_defer and self._ranks.no_rank_objects(
            reason_against_deferring, "Scoring every row under the sampling policy"
        )
        return StepPlan(step, packs_rows, defers_old_logps, has_kl)

    def step(
        self,
        plan: StepPlan,
        micro_batch: Batch,
        model: torch.nn.Module,
        forward_and_backward: Callable[[PackedMicroBatch], torch.Tensor],
        metrics: MetricLists,
    ) -> torch.Tensor:
        """Hold TRL's micro-batches back until the step's last one, then pack their rows and run them all."""
        accelerator = self._accelerator
        self._held.append(micro_batch)
        loss = torch.zeros((), device=self._args.device)
        if not accelerator.sync_gradients:
            return loss

        micro_batches: list[Any] = self._held
        self._held = []
        is_packed = self._can_move_rows(micro_batches)
        if is_packed:
            micro_batches, trained_share = self._pack(plan, self._gather(batches.concatenate(micro_batches)))
            record(metrics, {"update/trained_share": trained_share})

        local_metrics = []
        for number, batch in enumerate(micro_batches, start=1):
            with (
                accumulating(accelerator, model, is_last=number == len(micro_batches)),
                swaps.local_metrics(accelerator) if is_packed else nullcontext(),
                nullcontext() if self._args.torch_compile else without_round_trip_casts(model),
                taken_metrics(metrics) as logged,
            ):
                loss += forward_and_backward(PackedMicroBatch(batch))
            tokens = batch.tokens if is_packed else int(batches.loss_lengths(batch).sum())
            local_metrics.append((tokens, logged))
        for of_all_ranks in zip(*gather_object([local_metrics]), strict=True):
            record(metrics, merged(of_all_ranks))
        record(metrics, {"update/passes": len(micro_batches)})
        return loss

    @torch.no_grad()
    def fill_in_old_logps(
        self, plan: StepPlan, micro_batches: list[Batch], first: int, score: Callable[..., Any]
    ) -> None:
        """Score a new generation batch under the sampling policy, but only the rows that will use the result.

        Training goes on with the micro-batch `first`. `score` is TRL's method for log-probabilities.
        """
        args = self._args
        if args.num_iterations == 1 and args.steps_per_generation % args.gradient_accumulation_steps == 0:
            # In the step that starts now, the policy still is the sampling policy.
            in_this_step = first + args.gradient_accumulation_steps
            for batch in micro_batches[:in_this_step]:
                del batch[_OLD_LOGPS]
            micro_batches = micro_batches[in_this_step:]
        if not micro_batches:
            return
        if not self._can_move_rows(micro_batches):
            for batch in micro_batches:
                batch[_OLD_LOGPS] = _log_probs(batch, score)
            return

        all_rows = self._gather(batches.concatenate(micro_batches))
        logps = torch.zeros_like(all_rows[_OLD_LOGPS])
        all_rows[_ROW_NUMBERS] = torch.arange(len(logps), device=logps.device)
        packed, _ = self._pack(plan, all_rows)
        for part in packed:
            values = _log_probs(part, score)
            if part.tokens:
                logps[part[_ROW_NUMBERS], : values.shape[1]] = values.to(logps.dtype)
        local_logps = self._ranks.local_slice(self._accelerator.reduce(logps, "sum"))
        for batch, values in zip(micro_batches, local_logps.chunk(len(micro_batches)), strict=True):
            batch[_OLD_LOGPS] = values[:, : batch[_OLD_LOGPS].shape[1]]

    def _can_move_rows(self, micro_batches: list[Batch]) -> bool:
        """Each entry is gathered by a collective of its own, so every rank must have the same entries."""
        layouts = gather_object([batches.layout(batch) for batch in micro_batches])
        unknown_keys = [key for batch in micro_batches for key in batches.unknown_keys(batch)]
        width = max(batch["prompt_ids"].shape[1] + batch["completion_ids"].shape[1] for batch in micro_batches)
        reason = None
        if self._forward.findings.depends_on_padding:
            reason = DEPENDS_ON_PADDING
        elif self._rope_limit and width > self._rope_limit[1]:
            kind, limit = self._rope_limit
            reason = f"`rope_type: {kind}`: past {limit:,} tokens, the longest row changes the others' positions too"
        elif unknown_keys:
            reason = f"the batch entry `{unknown_keys[0]}`, whose layout is not known"
        elif any(layout != layouts[0] for layout in layouts):
            reason = "entries that differ between ranks or generation batches"
        return self._ranks.no_rank_objects(reason, _FALLBACK)

    def _needed(self, batch: Batch, has_kl: bool) -> torch.Tensor:
        """The rows that can add to the gradient. With β > 0, a zero advantage still leaves the KL term."""
        if not self._args.skip_zero_gradient_rows:
            return torch.ones_like(batch["advantages"], dtype=torch.bool)
        return (batches.loss_lengths(batch) > 0) & ((batch["advantages"] != 0) | has_kl)

    def _gather(self, batch: Batch) -> Batch:
        accelerator = self._accelerator
        if accelerator.num_processes == 1:
            return batch
        gathered = {}
        for key in sorted(batch):  # in the same order on every rank
            value = batch[key]
            if value.ndim == 2:
                value = accelerator.pad_across_processes(value, dim=1, pad_first=key in batches.PROMPT_KEYS)
            gathered[key] = accelerator.gather(value) if value.ndim else value
        return gathered

    def _pack(self, plan: StepPlan, batch: Batch) -> tuple[list[PackedMicroBatch], float]:
        """This rank's micro-batches over the needed rows of all ranks, and the share of rows that are needed.

        All ranks get equally many micro-batches, and at least one.
        """
        args = self._args
        is_needed = self._needed(batch, plan.has_kl)
        mask = torch.cat([batch["prompt_mask"], batch["completion_mask"]], 1)
        columns = [*batches.used_widths(batch), batches.loss_lengths(batch), is_needed, mask.sum(1)]
        # In one read, since each stalls a GPU.
        facts = torch.cat([torch.stack(columns, 1).long(), batch["prompt_ids"]], 1).cpu()
        prompt_widths, completion_widths, tokens, is_needed, unmasked = facts[:, : len(columns)].T
        lengths = prompt_widths + completion_widths
        needed_rows = is_needed.nonzero().squeeze(1)

        rows_per_micro_batch = args.per_device_train_batch_size
        token_budget = args.max_tokens_per_pass or rows_per_micro_batch * int(lengths.max())
        sharing = self._forward.sharing()
        if not args.regroup_by_tokens:
            shares: Plan = plan_micro_batches(lengths[needed_rows], self._ranks.count, None, rows_per_micro_batch)
        elif sharing and torch.equal(unmasked, lengths):  # a mask with holes keeps TRL's padding
            rows_and_widths = zip(facts[needed_rows].numpy(), prompt_widths[needed_rows].tolist(), strict=True)
            prompts = [row[len(row) - width :] for row, width in rows_and_widths]
            shares = plan_with_prefixes(prompts, lengths[needed_rows], self._ranks.count, token_budget, sharing.cost)
        else:
            shares = plan_micro_batches(lengths[needed_rows], self._ranks.count, token_budget)
        packed = []
        for by_rank in shares:
            rows = needed_rows[by_rank[self._ranks.index]]
            if not len(rows):
                packed.append(_filler(batch))
                continue
            widths = [max(1, int(of_part[rows].max())) for of_part in (prompt_widths, completion_widths)]
            widths = [batches.round_up(width, args.pad_to_multiple_of) for width in widths]
            micro_batch = PackedMicroBatch(batches.select(batch, rows.to(mask.device, non_blocking=True), *widths))
            micro_batch.tokens = int(tokens[rows].sum())
            packed.append(micro_batch)
        return packed or [_filler(batch)], len(needed_rows) / len(is_needed)


def _log_probs(batch: Batch, score: Callable[..., Any]) -> torch.Tensor:
    ids = torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1)
    mask = torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1)
    candidates = {"sampling_mask": batch["sampling_mask"]} if "sampling_mask" in batch else {}
    return score(ids, mask, batch["completion_ids"].shape[1], **candidates)[0]


def _filler(batch: Batch) -> PackedMicroBatch:
    """Two tokens at weight 0, for a rank without a row. Sharding takes every rank through every micro-batch."""
    first_row = batches.select(batch, batch[WEIGHTS].new_zeros(1, dtype=torch.long), 1, 1)
    filler = PackedMicroBatch({key: torch.zeros_like(value) for key, value in first_row.items()})
    for key in ("prompt_mask", "completion_mask", "tool_mask", batches.WEIGHED_LENGTHS):
        if key in filler:
            filler[key] += 1
    filler.pop(batches.SAMPLED_AT_STEP, None)  # its token was not sampled
    return filler
