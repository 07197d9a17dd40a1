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
