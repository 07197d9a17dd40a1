"""What the ranks of a run do together: share out rows, agree on a speed-up, and say a thing once."""

import logging
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from accelerate import Accelerator
from accelerate.logging import MultiProcessAdapter
from accelerate.utils import gather_object
from torch.distributed import distributed_c10d
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from .errors import RunError, first_line

logger = logging.getLogger("vlnorm_trl")


class _MainRankLog(MultiProcessAdapter):
    def process(self, message: Any, options: Any) -> tuple[Any, Any]:
        return message, options  # only the main rank speaks, so its number need not stand in front


class Ranks:
    _events: ClassVar[Counter[str]] = Counter()  # the store outlives a trainer

    def __init__(self, accelerator: Accelerator) -> None:
        self._accelerator = accelerator
        self.count, self.index = accelerator.num_processes, accelerator.process_index
        self.device = accelerator.device
        self.common_error: Exception | None = None  # the last that all ranks have raised together
        log = _MainRankLog(logger, {})  # one for each trainer, so a second trainer in a notebook warns again
        self.warn: Callable[[str], None] = log.warning
        self.warn_once: Callable[[str], None] = log.warning_once

    def local_slice(self, rows: Any) -> Any:
        """This rank's slice of something that holds the rows of all ranks, in rank order."""
        size = len(rows) // self.count
        return rows[self.index * size :][:size]

    def no_rank_objects(self, reason: str | None, fallback: str | None = None) -> bool:
        """True if no rank has a `reason` against. Otherwise `fallback`, what happens instead, is logged once."""
        return not self.first_objection(reason, fallback)

    def first_objection(self, reason: str | None, fallback: str | None = None) -> str | None:
        """The `reason` of the first rank that has one. All ranks must call it."""
        reason = next(filter(None, gather_object([reason])), None)
        if reason and fallback:
            self.warn_once(f"{fallback}, because of {reason}.")
        return reason

    def raise_on_all_ranks(self, error: Exception | None) -> None:
        """If any rank has an `error`, all raise. So they stay in step, and can still save. All ranks must call it."""
        described = None if error is None else f"Rank {self.index}: {type(error).__name__}: {first_line(error)}"
        if failure := self.first_objection(described):
            self.common_error = RunError(failure) if error is None else error
            raise self.common_error

    @contextmanager
    def raising_together(self) -> Iterator[None]:
        """For a block without collectives, which may raise on only some ranks."""
        try:
            yield
        except Exception as error:
            self.raise_on_all_ranks(error)
        self.raise_on_all_ranks(None)

    @contextmanager
    def all_ranks_wait_for_main(self, event: str) -> Iterator[None]:
        """The other ranks leave the block only after the main one has.

        They wait outside any collective, so no timeout can end the job, and the main rank never waits for them.
        """
        self._events[event] += 1
        if not (torch.distributed.is_initialized() and self.count > 1):
            yield
            return
        store, key = distributed_c10d._get_default_store(), f"vlnorm/{event}/{self._events[event]}"
        try:
            yield
        finally:
            if self._accelerator.is_main_process:
                store.set(key, "done")
        while not store.check([key]):
            time.sleep(0.1)

    def end(self, *shut_down: Callable[[], None]) -> None:
        with self.all_ranks_wait_for_main("end"):
            sys.stdout.flush()
        for step in (self._accelerator.wait_for_everyone, *shut_down):
            try:
                step()
            except Exception as error:  # from vLLM, CUDA or NCCL
                logger.warning(f"Shutting down failed, which leaves the results as they are: {first_line(error)}")
        if self.count > 1:
            # Gloo's threads cannot be joined, and one that frees its last tensors as Python exits aborts the process.
            time.sleep(0.5)


def is_sharded(model: torch.nn.Module) -> bool:
    """Whether a forward pass needs all ranks."""
    return any(
        isinstance(parameter, DTensor) or hasattr(parameter, "ds_id") or hasattr(parameter, "_fsdp_flattened")
        for parameter in model.parameters()
    )


def reshard(model: torch.nn.Module) -> None:
    """After a forward pass without a backward one, FSDP2 leaves some weights unsharded. TRL does not expect that."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()
