"""Loading the training prompts: each batch once, in an order that a resume repeats, and noting which were drawn."""

import copy
from functools import lru_cache
from typing import Any

import torch
from datasets import Dataset

from ..trl_internals import run_patches
from .base import RunBase


class PromptLoading(RunBase):
    current_epoch = 0
    _prompt_sampler: Any = None

    def _get_dataloader(self, dataset: Any, *args: Any, **kwargs: Any) -> Any:
        """Read each generation batch once, and hand out copies.

        TRL loads the whole generation batch for every micro-batch and uses one copy. That cost grows with the square
        of the batch size.
        """
        has_plain_rows = isinstance(dataset, Dataset) and dataset.format["type"] is None
        loads_elsewhere = self.args.dataloader_num_workers or self.args.accelerator_config.dispatch_batches
        if not (self.args.read_prompts_once and has_plain_rows) or loads_elsewhere or self.args.remove_unused_columns:
            return super()._get_dataloader(dataset, *args, **kwargs)

        @lru_cache(maxsize=1)
        def read_once(epoch: int, indices: tuple[int, ...]) -> list[Any]:
            return dataset.__getitems__(list(indices))

        def read_copies(indices: list[int]) -> list[Any]:
            return [dict(row) for row in read_once(self.current_epoch, tuple(indices))]

        loader = super()._get_dataloader(copy.copy(dataset), *args, **kwargs)
        run_patches.load_rows_with(loader, read_copies)
        return loader

    def _get_train_sampler(self, dataset: Any = None) -> torch.utils.data.Sampler[int]:
        self._prompt_sampler = super()._get_train_sampler(dataset)
        return self._prompt_sampler

    def _run_epoch(self, *args: Any, epoch: int, **kwargs: Any) -> None:
        self.current_epoch, sampler = epoch, self._prompt_sampler
        if self.state.global_step >= self.state.max_steps:  # resumed from the final checkpoint
            self.control.should_training_stop = True
            return
        # TRL's order, made a function of the epoch: its sampler would repeat the first epoch's on resuming.
        if getattr(sampler, "generator", None) is not None and getattr(sampler, "seed", None) is not None:
            sampler.generator.manual_seed(sampler.seed)
            for _ in range(epoch):
                next(iter(sampler), None)
        super()._run_epoch(*args, epoch=epoch, **kwargs)

    def _calculate_rewards(self, inputs: list[Any], prompts: Any, completions: Any, completion_ids_list: Any) -> Any:
        """Every row that is trained on is scored here first, whichever sampler drew it."""
        if self.question_log and self.model.training:
            self.question_log.note(inputs)
        return super()._calculate_rewards(inputs, prompts, completions, completion_ids_list)
