"""Run an optimizer step over only the rows that matter, in passes cut by tokens.

The weights of the model do not change within a step and every row carries its own aggregation weight, so the rows
can be dropped, reordered and moved between processes without changing the gradient.
"""

import time
from contextlib import nullcontext
from typing import Any

import torch
from transformers import Trainer

from .. import batches
from ..batches import WEIGHTS, Batch
from ..planning import plan_passes
from .base import Row, TrainerHooks, overriding
from .rollouts import no_forward

_ROW_NUMBERS, _IS_FILLER = "row_numbers", "is_filler"


class _ReadyPass(dict[str, torch.Tensor]):
    """A batch that must not go through TRL's generation buffer again."""


class UpdateHooks(TrainerHooks):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._micro_batches: list[Batch] = []
        self._step_started = 0.0
        self._replans = self.args.skip_zero_gradient_rows or self.args.regroup_by_tokens
        if self._replans and (obstacle := self._depends_on_micro_batches()):
            self._replans = False
            self._warn(f"Keeping TRL's micro-batches, with no rows skipped or regrouped, because of {obstacle}.")

    def _depends_on_micro_batches(self) -> str | None:
        if self._entropy_bonus_enabled or self.aux_loss_enabled or self.top_entropy_quantile < 1:
            return "an entropy bonus, entropy quantile or router loss, which TRL computes for each micro-batch"
        if self._is_vlm:
            return "the vision-language model"
        if name := self._overridden("_compute_loss", "compute_loss", "_prepare_inputs"):
            return f"the subclass's own {name}"
        return None

    def _overridden(self, *names: str) -> str | None:
        """The first of these methods that a user's subclass has replaced."""
        ours = ("vlnorm_trl.", "trl.")
        return next((name for name in names if not getattr(type(self), name).__module__.startswith(ours)), None)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._micro_batches = []  # an interrupted step leaves some
        return super().train(*args, **kwargs)

    def training_step(self, model: torch.nn.Module, inputs: list[Row], num_items_in_batch: Any) -> torch.Tensor:
        """Hold TRL's micro-batches back until the step's last one, then run them all."""
        if not self._replans:
            return super().training_step(model, inputs, num_items_in_batch)
        if not self._micro_batches:
            self._step_started = time.perf_counter()
        model.train()
        if callable(getattr(self.optimizer, "train", None)):
            self.optimizer.train()
        self._micro_batches.append(self._prepare_inputs(inputs))
        self._step += 1
        loss = torch.zeros((), device=self.args.device)
        if not self.accelerator.sync_gradients:
            return loss

        passes, self._micro_batches = self._passes(self._micro_batches), []
        for number, batch in enumerate(passes, start=1):
            last = number == len(passes)
            self.accelerator.gradient_state._set_sync_gradients(last)
            with nullcontext() if last or self._syncs_every_pass() else self.accelerator.no_sync(model):
                loss += Trainer.training_step(self, model, _ReadyPass(batch), num_items_in_batch)
        self._record({"step_time": time.perf_counter() - self._step_started, "update/passes": len(passes)})
        return loss

    def _syncs_every_pass(self) -> bool:
        return self.is_deepspeed_enabled or self.accelerator.gradient_state.plugin_kwargs.get("sync_each_batch", False)

    def _prepare_inputs(self, inputs: Any) -> Batch:
        return inputs if isinstance(inputs, _ReadyPass) else super()._prepare_inputs(inputs)

    def _passes(self, micro_batches: list[Batch]) -> list[Batch]:
        if unknown := batches.unknown_keys(micro_batches[0]):
            self._warn_once(f"Keeping TRL's micro-batches, because the layout of {unknown} is not known.")
            return micro_batches
        step = self._gather(batches.concatenate(micro_batches))
        needed = self._needed(step)
        self._record({"update/trained_share": needed.float().mean().item()})
        passes = self._cut(step, needed)
        for batch in passes:
            batch[WEIGHTS] = batch[WEIGHTS] * ~batch.pop(_IS_FILLER)
        return passes

    def _needed(self, batch: Batch) -> torch.Tensor:
        """The rows that can add to the gradient. With β > 0, a zero advantage still leaves the KL term."""
        if not self.args.skip_zero_gradient_rows:
            return torch.ones_like(batch["advantages"], dtype=torch.bool)
        return (batches.loss_lengths(batch) > 0) & ((batch["advantages"] != 0) | (self.beta != 0))

    def _gather(self, batch: Batch) -> Batch:
        if self.accelerator.num_processes == 1:
            return batch
        gathered = {}
        for key, value in batch.items():
            if value.ndim == 2:
                value = self.accelerator.pad_across_processes(value, dim=1, pad_first=key in batches.PROMPT_KEYS)
            gathered[key] = self.accelerator.gather(value) if value.ndim else value
        return gathered

    def _cut(self, batch: Batch, needed: torch.Tensor) -> list[Batch]:
        """This process's passes over the needed rows of all processes. All processes get equally many, at least one."""
        prompts, completions = batch["prompt_mask"].sum(1).cpu(), batch["completion_mask"].sum(1).cpu()
        lengths, rows = prompts + completions, needed.nonzero().squeeze(1).cpu()
        size = self.args.per_device_train_batch_size
        budget = self.args.max_tokens_per_pass or size * int(lengths.max())
        ranks = self.accelerator.num_processes
        plan = plan_passes(lengths[rows], ranks, budget if self.args.regroup_by_tokens else None, size)
        # TRL gathers metrics by row, so a pass needs equally many on each process. A short row at weight 0 fills in.
        filler = torch.where(completions > 0, lengths, lengths.max() + 1).argmin()
        passes = []
        for shares in plan or [[rows] * ranks]:
            own = rows[shares[self.accelerator.process_index]]
            chosen = torch.cat([own, filler.repeat(max(1, len(shares[0])) - len(own))])
            widths = (max(1, int(part[chosen].max())) for part in (prompts, completions))
            widths = (batches.round_up(width, self.pad_to_multiple_of) for width in widths)
            selected = batches.select(batch, chosen.to(needed.device), *widths)
            passes.append({**selected, _IS_FILLER: torch.arange(len(chosen), device=needed.device) >= len(own)})
        return passes

    def _generate_and_score_completions(self, inputs: list[Row]) -> Batch:
        """TRL scores every row under the sampling policy before it knows the rewards. Do that after, for fewer."""
        may_change_advantages = self._overridden("_generate_and_score_completions")
        if may_change_advantages or not (self._replans and self.model.training and self.beta == 0):
            return super()._generate_and_score_completions(inputs)
        with overriding(self, _get_per_token_logps_and_entropies=no_forward):
            batch = super()._generate_and_score_completions(inputs)
        if "old_per_token_logps" in batch:
            batch["old_per_token_logps"] = self._sampling_policy_logps(batch)
        return batch

    @torch.no_grad()
    def _sampling_policy_logps(self, own: Batch) -> torch.Tensor:
        if batches.unknown_keys(own):
            return self._logps(own, batch_size=self.args.per_device_train_batch_size)
        batch = self._gather(own)
        logps = torch.zeros_like(batch["old_per_token_logps"])
        batch[_ROW_NUMBERS] = torch.arange(len(logps), device=logps.device)
        for part in self._cut(batch, self._needed(batch)):
            values = self._logps(part) * ~part[_IS_FILLER][:, None]
            logps[:, : values.shape[1]].index_add_(0, part[_ROW_NUMBERS], values)
        return self._own_share(self.accelerator.reduce(logps, "sum"))[:, : own["completion_ids"].shape[1]]

    def _logps(self, batch: Batch, batch_size: int | None = None) -> torch.Tensor:
        ids, mask = (torch.cat([batch[f"prompt_{k}"], batch[f"completion_{k}"]], dim=1) for k in ("ids", "mask"))
        width = batch["completion_ids"].shape[1]
        return self._get_per_token_logps_and_entropies(
            self.model, ids, mask, width, batch_size=batch_size, sampling_mask=batch.get("sampling_mask")
        )[0]
