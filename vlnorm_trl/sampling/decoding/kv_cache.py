"""A key-value cache layer that appends in place."""

from typing import Any

import torch
from transformers.cache_utils import DynamicLayer

SPARE_POSITIONS = 32


class AppendingLayer(DynamicLayer):
    """`DynamicLayer` copies the whole cache for each token. This keeps spare room, and copies when that runs out."""

    keys: torch.Tensor
    values: torch.Tensor

    def __init__(self) -> None:
        super().__init__()
        self._buffers: list[torch.Tensor] = []

    def update(
        self, key_states: torch.Tensor, value_states: torch.Tensor, *args: Any, **kwargs: Any
    ) -> tuple[torch.Tensor, torch.Tensor]:
        if not self.is_initialized:
            self.lazy_initialization(key_states, value_states)
        start = self.get_seq_length()
        end = start + key_states.shape[-2]
        if not self._buffers or end > self._buffers[0].shape[-2]:
            self._buffers = [
                new.new_empty(*new.shape[:-2], end + SPARE_POSITIONS, new.shape[-1])
                for new in (key_states, value_states)
            ]
            if start:
                self._buffers[0][..., :start, :] = self.keys
                self._buffers[1][..., :start, :] = self.values
        self._buffers[0].narrow(-2, start, end - start).copy_(key_states)
        self._buffers[1].narrow(-2, start, end - start).copy_(value_states)
        self._expose(end)
        return self.keys, self.values

    def batch_select_indices(self, indices: torch.Tensor) -> None:
        length = self.get_seq_length()
        self._buffers = [buffer.index_select(0, indices) for buffer in self._buffers]
        self._expose(length)

    def _expose(self, length: int) -> None:
        self.keys, self.values = self._buffers[0].narrow(-2, 0, length), self._buffers[1].narrow(-2, 0, length)
