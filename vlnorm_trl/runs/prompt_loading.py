"""Loading the training prompts: each batch once, and in an order that a resume repeats."""

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from datasets import Dataset

from ..config import VLNormGRPOConfig
from ..trl_internals import run_patches


class PromptLoading:
    def __init__(self, args: VLNormGRPOConfig) -> None:
        self._args = args
        self._epoch = 0
        self.index_sampler: Any = None  # torch's `Sampler` of the training set, once TRL has made it

    def loader(self, dataset: Any, make_loader: Callable[[Any], Any]) -> Any:
        """A data loader that reads each generation batch once, and hands out copies.

        TRL loads the whole generation batch for every micro-batch and uses one copy. That cost grows with the square
        of the batch size.
        """
        args = self._args
        has_plain_rows = isinstance(dataset, Dataset) and dataset.format["type"] is None
        loads_elsewhere = args.dataloader_num_workers or args.accelerator_config.dispatch_batches
        if not (args.read_prompts_once and has_plain_rows) or loads_elsewhere or args.remove_unused_columns:
            return make_loader(dataset)

        @lru_cache(maxsize=1)
        def read_once(epoch: int, indices: tuple[int, ...]) -> list[Any]:
            return dataset.__getitems__(list(indices))

        def read_copies(indices: list[int]) -> list[Any]:
            return [dict(row) for row in read_once(self._epoch, tuple(indices))]

        loader = make_loader(copy.copy(dataset))
        run_patches.load_rows_with(loader, read_copies)
        return loader

    def start_epoch(self, epoch: int) -> None:
        """TRL's order follows from the epoch. A data loader that is sharded over ranks may not pass that on."""
        self._epoch = epoch
        if hasattr(self.index_sampler, "set_epoch"):
            self.index_sampler.set_epoch(epoch)
