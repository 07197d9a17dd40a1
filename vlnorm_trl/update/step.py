"""Run an optimizer step over only the rows that matter, in passes cut by tokens.

The weights of the model do not change within a step and every row carries its own aggregation weight, so the rows
can be dropped, reordered and moved between processes without changing the gradient.
"""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object

from .. import batches
from ..batches import WEIGHTS, Batch
from ..config import VLNormGRPOConfig
from ..ranks import Ranks
from ..trl_internals import swaps
from ..trl_internals.metrics import Lists, Metrics, merged, record, taken_metrics
from ..trl_internals.versions import RATIO_MADE_AT_SAMPLING
from .forward import DEPENDS_ON_PADDING, Forward
from .planning import plan_passes

_FALLBACK = "Keeping TRL's micro-batches, with no rows skipped or regrouped"
_OLD, _ROW_NUMBERS = "old_per_token_logps", "row_numbers"


class Pass(dict[str, torch.Tensor]):
    """A planned batch. It must not go through TRL's generation buffer again."""

    tokens = 0  # that carry loss; none in a filler


def accumulating(accelerator: Accelerator, model: torch.nn.Module, is_last: bool) -> AbstractContextManager[Any]:
    """Around a pass. Where gradients are not sharded, they are exchanged only in a step's last one."""
    accelerator.gradient_state._set_sync_gradients(is_last)
    syncs = accelerator.gradient_state.plugin_kwargs.get("sync_each_batch")
    return (
        nullcontext() if is_last or syncs or accelerator.distributed_type == "DEEPSPEED" else accelerator.no_sync(model)
    )


class Update:
    def __init__(self, args: VLNormGRPOConfig, accelerator: Accelerator, ranks: Ranks, forward: Forward) -> None:
        self._args, self._accelerator, self._ranks, self._forward = args, accelerator, ranks, forward
        self._held: list[Batch] = []
        self._started = 0.0
        self._has_kl = False
        self._figures: Metrics = {}
        self.decided_at: int | None = None
        self.is_planned = False
        self.scores_later = False  # whether old log-probabilities wait until the rewards show which rows need them

    def decide(self, step: int, obstacle: str | None, scoring_obstacle: str | None, has_kl: bool) -> None:
        """Anew for each optimizer step, since a callback can patch the trainer at any time."""
        args = self._args
        self.decided_at = step
        self._started = time.perf_counter()
        self._has_kl = has_kl
        wanted = args.skip_zero_gradient_rows or args.regroup_by_tokens
        self.is_planned = wanted and self._ranks.all_ranks_agree(obstacle, _FALLBACK)
        off_policy = args.gradient_accumulation_steps % (args.steps_per_generation * args.num_iterations) != 0
        needed_at_once = has_kl or (
            RATIO_MADE_AT_SAMPLING and args.use_vllm and args.vllm_importance_sampling_correction
        )
        could_wait = self.is_planned and off_policy and not needed_at_once
        self.scores_later = could_wait and self._ranks.all_ranks_agree(
            scoring_obstacle, "Scoring every row under the sampling policy"
        )

    def step(
        self, micro_batch: Batch, model: torch.nn.Module, run_pass: Callable[[Pass], torch.Tensor], metrics: Lists
    ) -> torch.Tensor:
        """Hold TRL's micro-batches back until the step's last one, then run them all."""
        accelerator = self._accelerator
        self._held.append(micro_batch)
        loss = torch.zeros((), device=self._args.device)
        if not accelerator.sync_gradients:
            return loss

        self._figures = {}
        passes = self._passes(self._held)
        self._held = []
        is_planned = isinstance(passes[0], Pass)
        by_pass = []
        for number, batch in enumerate(passes, start=1):
            with (
                accumulating(accelerator, model, is_last=number == len(passes)),
                swaps.local_metrics(accelerator) if is_planned else nullcontext(),
                taken_metrics(metrics) as logged,
            ):
                loss += run_pass(Pass(batch))
            tokens = batch.tokens if is_planned else int(batches.loss_lengths(batch).sum())
            by_pass.append((tokens, logged))
        for of_pass in zip(*gather_object([by_pass]), strict=True):
            record(metrics, merged(of_pass))
        record(
            metrics, self._figures | {"step_time": time.perf_counter() - self._started, "update/passes": len(passes)}
        )
        return loss

    def _passes(self, micro_batches: list[Batch]) -> list[Any]:
        if not self._can_move_rows(micro_batches):
            return micro_batches
        step = self._gather(batches.concatenate(micro_batches))
        passes, share = self._cut(step)
        self._figures["update/trained_share"] = share
        return passes

    def _can_move_rows(self, micro_batches: list[Batch]) -> bool:
        obstacle = None
        if self._forward.depends_on_padding:
            obstacle = DEPENDS_ON_PADDING
        elif unknown := [key for batch in micro_batches for key in batches.unknown_keys(batch)]:
            obstacle = f"the batch entry `{unknown[0]}`, whose layout is not known"
        elif any(batch.keys() != micro_batches[0].keys() for batch in micro_batches):
            obstacle = "generation batches with unlike entries"
        return self._ranks.all_ranks_agree(obstacle, _FALLBACK)

    def _needed(self, batch: Batch) -> torch.Tensor:
        """The rows that can add to the gradient. With β > 0, a zero advantage still leaves the KL term."""
        if not self._args.skip_zero_gradient_rows:
            return torch.ones_like(batch["advantages"], dtype=torch.bool)
        return (batches.loss_lengths(batch) > 0) & ((batch["advantages"] != 0) | self._has_kl)

    def _gather(self, batch: Batch) -> Batch:
        accelerator = self._accelerator
        if accelerator.num_processes == 1:
            return batch
        gathered = {}
        for key, value in batch.items():
            if value.ndim == 2:
                value = accelerator.pad_across_processes(value, dim=1, pad_first=key in batches.PROMPT_KEYS)
            gathered[key] = accelerator.gather(value) if value.ndim else value
        return gathered

    def _cut(
        self,
        batch: Batch,
    ) -> tuple[list[Pass], float]:
        """This process's passes over the needed rows of all processes, and the share of rows that are needed. All
        processes get equally many passes, at least one."""
        args = self._args
        facts = torch.stack([*batches.used_widths(batch), batches.loss_lengths(batch), self._needed(batch)])
        prompts, completions, tokens, needed = facts.long().cpu()  # in one read, since each stalls a GPU
        lengths, rows = prompts + completions, needed.nonzero().squeeze(1)
        size = args.per_device_train_batch_size
        ranks = self._ranks.count
        budget = args.max_tokens_per_pass or size * int(lengths.max())
        plan = plan_passes(lengths[rows], ranks, budget if args.regroup_by_tokens else None, size)
        passes = []
        for shares in plan or [[rows] * ranks]:
            own = rows[shares[self._ranks.index]]
            if not len(own):
                passes.append(_filler(batch))
                continue
            widths = (max(1, int(part[own].max())) for part in (prompts, completions))
            widths = (batches.round_up(width, args.pad_to_multiple_of) for width in widths)
            passes.append(Pass(batches.select(batch, own.to(facts.device, non_blocking=True), *widths)))
            passes[-1].tokens = int(tokens[own].sum())
        return passes, len(rows) / len(needed)

    @torch.no_grad()
    def score_under_sampling_policy(self, micro_batches: list[Batch], first: int, score: Callable[..., Any]) -> None:
        """Fill in the old log-probabilities of a new generation batch, for the rows that will use them. Training
        goes on with the micro-batch `first`, and `score` is TRL's method for log-probabilities."""
        args = self._args
        if args.num_iterations == 1 and args.steps_per_generation % args.gradient_accumulation_steps == 0:
            # In the step that starts now, the policy still is the sampling policy.
            in_this_step = first + args.gradient_accumulation_steps
            for batch in micro_batches[:in_this_step]:
                del batch[_OLD]
            micro_batches = micro_batches[in_this_step:]
        if not micro_batches:
            return
        if not self._can_move_rows(micro_batches):
            for batch in micro_batches:
                batch[_OLD] = _log_probs(batch, score)
            return
        whole = self._gather(batches.concatenate(micro_batches))
        logps = torch.zeros_like(whole[_OLD])
        whole[_ROW_NUMBERS] = torch.arange(len(logps), device=logps.device)
        for part in self._cut(whole)[0]:
            values = _log_probs(part, score)
            if part.tokens:
                logps[part[_ROW_NUMBERS], : values.shape[1]] = values.to(logps.dtype)
        own = self._ranks.local_slice(self._accelerator.reduce(logps, "sum"))
        for batch, values in zip(micro_batches, own.chunk(len(micro_batches)), strict=True):
            batch[_OLD] = values[:, : batch[_OLD].shape[1]]


def _log_probs(batch: Batch, score: Callable[..., Any]) -> torch.Tensor:
    ids, mask = (torch.cat([batch[f"prompt_{k}"], batch[f"completion_{k}"]], dim=1) for k in ("ids", "mask"))
    extra = {key: batch[key] for key in ("sampling_mask",) if key in batch}
    return score(ids, mask, batch["completion_ids"].shape[1], **extra)[0]


def _filler(batch: Batch) -> Pass:
    """Two tokens at weight 0, for a process without a row: sharding takes every process through every pass."""
    row = batches.select(batch, batch[WEIGHTS].new_zeros(1, dtype=torch.long), 1, 1)
    filler = Pass({key: torch.zeros_like(value) for key, value in row.items()})
    for key in ("prompt_mask", "completion_mask", "tool_mask", batches.WEIGHED_LENGTHS):
        if key in filler:
            filler[key] += 1
    return filler
