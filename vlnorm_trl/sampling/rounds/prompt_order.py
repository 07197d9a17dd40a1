"""The order in which rounds of sampling draw their prompts."""

from functools import lru_cache

import torch


@lru_cache(maxsize=2)
def _order(size: int, seed: int, epoch: int) -> list[int]:
    return torch.randperm(size, generator=torch.Generator().manual_seed(seed * 1_000_003 + epoch)).tolist()


def prompt_index(position: int, size: int, seed: int | None) -> int:
    """In the endless stream that visits each of `size` prompts once an epoch. Unshuffled without a seed."""
    epoch, place = divmod(position, size)
    return place if seed is None else _order(size, seed, epoch)[place]


@lru_cache(maxsize=2)
def _order_of_trl(size: int, seed: int, epoch: int) -> list[int]:
    generator = torch.Generator().manual_seed(seed)
    for _ in range(epoch):
        torch.randperm(size, generator=generator)
    return torch.randperm(size, generator=generator).tolist()


def index_in_trls_order(position: int, size: int, seed: int | None, batch: int) -> int:
    """In the stream that a run without rounds has. Each epoch leaves out the prompts that fill no batch."""
    epoch, place = divmod(position, size - size % batch or size)
    return place if seed is None else _order_of_trl(size, seed, epoch)[place]
