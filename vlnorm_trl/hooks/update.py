"""Run an optimizer step over only the rows that matter, in passes cut by tokens.

The weights of the model do not change within a step and every row carries its own aggregation weight, so the rows
can be dropped, reordered and moved between processes without changing the gradient.
"""

import time
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from transformers import Trainer, TrainerCallback

from .. import batches
from ..batches import WEIGHTS, Batch, Row
from ..planning import plan_passes
from ..versions import RATIO_MADE_AT_SAMPLING
from . import swaps
from .metrics import merged, taken_metrics

if TYPE_CHECKING:
    from ..trainer import VLNormGRPOTrainer

# Whoever replaces one of these may count on seeing every row, in TRL's micro-batches.
RELIED_ON = (
    "training_step", "_prepare_inputs", "compute_loss", "_compute_loss", "_get_per_token_logps_and_entropies",
    "get_off_policy_mask", "get_gamma_weights",
)  # fmt: skip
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
    def __init__(self, trainer: "VLNormGRPOTrainer") -> None:
        self._trainer = trainer
        self._held: list[Batch] = []
        self._started = 0.0
        self._decided_at: int | None = None
        self._is_planned = self._scores_later = False

    def is_planned_now(self) -> bool:
        """Decided anew for each optimizer step, since a callback can patch the trainer at any time."""
        trainer, args = self._trainer, self._trainer.args
        if self._decided_at != trainer.state.global_step:
            self._decided_at, self._started = trainer.state.global_step, time.perf_counter()
            wanted = args.skip_zero_gradient_rows or args.regroup_by_tokens
            self._is_planned = wanted and trainer._processes.all_clear(self._obstacle(), _FALLBACK)
            off_policy = args.gradient_accumulation_steps % (args.steps_per_generation * trainer.num_iterations)
            needed_at_once = RATIO_MADE_AT_SAMPLING and trainer.use_vllm and trainer.vllm_importance_sampling_correction
            self._scores_later = (
                self._is_planned
                and bool(off_policy and trainer.beta == 0 and not needed_at_once)
                and trainer._processes.all_clear(
                    trainer._users_own(*swaps.RUN_UNDER_ZEROS), "Scoring every row under the sampling policy"
                )
            )
        return self._is_planned

    def scores_later(self) -> bool:
        """Whether old log-probabilities wait until the rewards show which rows need them."""
        return self._scores_later and self._trainer.model.training

    def _obstacle(self) -> str | None:
        trainer = self._trainer
        if trainer._entropy_bonus_enabled or trainer.aux_loss_enabled or trainer.top_entropy_quantile < 1:
            return "an entropy bonus, entropy quantile or router loss, which TRL computes for each micro-batch"
        if trainer._is_vlm:
            return "the vision-language model"
        for callback in trainer.callback_handler.callbacks:
            if getattr(callback.on_substep_end, "__func__", None) is not TrainerCallback.on_substep_end:
                return f"{type(callback).__name__}'s `on_substep_end`"
        return trainer._users_own(*RELIED_ON)

    def step(self, model: torch.nn.Module, inputs: list[Row], num_items_in_batch: Any) -> torch.Tensor:
        """Hold TRL's micro-batches back until the step's last one, then run them all."""
        trainer, accelerator = self._trainer, self._trainer.accelerator
        model.train()
        if callable(getattr(trainer.optimizer, "train", None)):
            trainer.optimizer.train()
        self._held.append(trainer._prepare_inputs(inputs))
        trainer._step += 1
        loss = torch.zeros((), device=trainer.args.device)
        if not accelerator.sync_gradients:
            return loss

        passes, self._held = self._passes(self._held), []
        is_planned = isinstance(passes[0], Pass)
        metrics = []
        for number, batch in enumerate(passes, start=1):
            with (
                accumulating(accelerator, model, is_last=number == len(passes)),
                swaps.local_metrics(trainer) if is_planned else nullcontext(),
                taken_metrics(trainer._metrics["train"]) as logged,
            ):
                loss += Trainer.training_step(trainer, model, Pass(batch), num_items_in_batch)
            tokens = batch.tokens if is_planned else int(batches.loss_lengths(batch).sum())
            metrics.append((tokens, logged))
        for of_pass in zip(*gather_object([metrics]), strict=True):
            trainer._record(merged(of_pass))
        trainer._record({"step_time": time.perf_counter() - self._started, "update/passes": len(passes)})
        return loss

    def _passes(self, micro_batches: list[Batch]) -> list[Any]:
        if not self._can_move_rows(micro_batches):
            return micro_batches
        step = self._gather(batches.concatenate(micro_batches))
        passes, share = self._cut(step)
        self._trainer._record({"update/trained_share": share})
        return passes

    def _can_move_rows(self, micro_batches: list[Batch]) -> bool:
        obstacle = None
        if self._trainer._forward.depends_on_padding:
            obstacle = "a model whose output depends on its padding"
        elif unknown := [key for batch in micro_batches for key in batches.unknown_keys(batch)]:
            obstacle = f"the batch entry `{unknown[0]}`, whose layout is not known"
        elif any(batch.keys() != micro_batches[0].keys() for batch in micro_batches):
            obstacle = "generation batches with unlike entries"
        return self._trainer._processes.all_clear(obstacle, _FALLBACK)

    def _needed(self, batch: Batch) -> torch.Tensor:
        """The rows that can add to the gradient. With β > 0, a zero advantage still leaves the KL term."""
        if not self._trainer.args.skip_zero_gradient_rows:
            return torch.ones_like(batch["advantages"], dtype=torch.bool)
        return (batches.loss_lengths(batch) > 0) & ((batch["advantages"] != 0) | (self._trainer.beta != 0))

    def _gather(self, batch: Batch) -> Batch:
        accelerator = self._trainer.accelerator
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
        trainer, args = self._trainer, self._trainer.args
        facts = torch.stack([*batches.used_widths(batch), batches.loss_lengths(batch), self._needed(batch)])
        prompts, completions, tokens, needed = facts.long().cpu()  # in one read, since each stalls a GPU
        lengths, rows = prompts + completions, needed.nonzero().squeeze(1)
        size, ranks = args.per_device_train_batch_size, trainer.accelerator.num_processes
        budget = args.max_tokens_per_pass or size * int(lengths.max())
        plan = plan_passes(lengths[rows], ranks, budget if args.regroup_by_tokens else None, size)
        passes = []
        for shares in plan or [[rows] * ranks]:
            own = rows[shares[trainer.accelerator.process_index]]
            if not len(own):
                passes.append(_filler(batch))
                continue
            widths = (max(1, int(part[own].max())) for part in (prompts, completions))
            widths = (batches.round_up(width, trainer.pad_to_multiple_of) for width in widths)
            passes.append(Pass(batches.select(batch, own.to(facts.device, non_blocking=True), *widths)))
            passes[-1].tokens = int(tokens[own].sum())
        return passes, len(rows) / len(needed)

    @torch.no_grad()
    def score_under_sampling_policy(self, micro_batches: list[Batch]) -> None:
        """Fill in the old log-probabilities of a new generation batch, for the rows that will use them."""
        trainer, args = self._trainer, self._trainer.args
        if trainer.num_iterations == 1 and args.steps_per_generation % args.gradient_accumulation_steps == 0:
            # In the step that starts now, the policy still is the sampling policy.
            in_this_step = trainer._step % args.steps_per_generation + args.gradient_accumulation_steps
            for batch in micro_batches[:in_this_step]:
                del batch[_OLD]
            micro_batches = micro_batches[in_this_step:]
        if not micro_batches:
            return
        if not self._can_move_rows(micro_batches):
            for batch in micro_batches:
                batch[_OLD] = self._log_probs(batch)
            return
        whole = self._gather(batches.concatenate(micro_batches))
        logps = torch.zeros_like(whole[_OLD])
        whole[_ROW_NUMBERS] = torch.arange(len(logps), device=logps.device)
        for part in self._cut(whole)[0]:
            values = self._log_probs(part)
            if part.tokens:
                logps[part[_ROW_NUMBERS], : values.shape[1]] = values.to(logps.dtype)
        own = trainer._processes.own_share(trainer.accelerator.reduce(logps, "sum"))
        for batch, values in zip(micro_batches, own.chunk(len(micro_batches)), strict=True):
            batch[_OLD] = values[:, : batch[_OLD].shape[1]]

    def _log_probs(self, batch: Batch) -> torch.Tensor:
        ids, mask = (torch.cat([batch[f"prompt_{k}"], batch[f"completion_{k}"]], dim=1) for k in ("ids", "mask"))
        extra = {key: batch[key] for key in ("sampling_mask",) if key in batch}
        width = batch["completion_ids"].shape[1]
        return self._trainer._get_per_token_logps_and_entropies(self._trainer.model, ids, mask, width, **extra)[0]


def _filler(batch: Batch) -> Pass:
    """Two tokens at weight 0, for a process without a row: sharding takes every process through every pass."""
    row = batches.select(batch, batch[WEIGHTS].new_zeros(1, dtype=torch.long), 1, 1)
    filler = Pass({key: torch.zeros_like(value) for key, value in row.items()})
    for key in ("prompt_mask", "completion_mask", "tool_mask", batches.WEIGHED_LENGTHS):
        if key in filler:
            filler[key] += 1
    return filler
