"""The training data loader: TRL's order of prompts, resumable, with each batch read once."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from datasets import Dataset

from .base import Row, TrainerHooks, overriding


class _EpochAwareSampler(torch.utils.data.Sampler[int]):
    """TRL's order, made a function of the epoch. TRL's own sampler repeats the first epoch's order on resuming."""

    def __init__(self, sampler: Any, epoch: Callable[[], int]) -> None:
        self.repeater, self.current_epoch = sampler, epoch

    def __len__(self) -> int:
        return len(self.repeater)

    def __iter__(self) -> Iterator[int]:
        if self.repeater.shuffle:
            self.repeater.generator.manual_seed(self.repeater.seed)
            for _ in range(self.current_epoch()):
                next(iter(self.repeater), None)  # draws that epoch's permutation
        yield from self.repeater


class _UnreadRows:
    """A batch that is read when first used. TRL loads the whole generation batch for every micro-batch and uses one
    copy, at a cost that grows with the square of the batch. No `Sequence`, or the loader would walk through it."""

    def __init__(self, dataset: Dataset, indices: list[int]) -> None:
        self._dataset, self._indices = dataset, indices

    @cached_property
    def _rows(self) -> list[Row]:
        return self._dataset.__getitems__(self._indices)

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        return self._rows[index]

    def __contains__(self, item: object) -> bool:
        return not isinstance(item, str) and item in self._rows  # the Trainer asks each batch for "input_ids"


class _ReadOnUse(torch.utils.data.Dataset[Row]):
    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, index: int) -> Row:
        return self._dataset[index]

    def __getitems__(self, indices: list[int]) -> _UnreadRows:
        return _UnreadRows(self._dataset, indices)


class PromptHooks(TrainerHooks):
    _epoch = 0

    def get_train_dataloader(self) -> Any:
        args, dataset = self.args, self.train_dataset
        needs_rows = (
            args.dataloader_num_workers or args.remove_unused_columns or args.accelerator_config.dispatch_batches
        )
        if args.read_prompts_once and isinstance(dataset, Dataset) and not needs_rows:
            dataset = _ReadOnUse(dataset)
        with overriding(self, train_dataset=dataset):
            return super().get_train_dataloader()

    def _get_train_sampler(self, dataset: Any = None) -> torch.utils.data.Sampler[int]:
        return _EpochAwareSampler(super()._get_train_sampler(dataset), lambda: self._epoch)

    def _run_epoch(self, *, epoch: int, **kwargs: Any) -> None:
        self._epoch = epoch
        super()._run_epoch(epoch=epoch, **kwargs)
