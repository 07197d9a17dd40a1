"""What the hook classes share."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from trl import GRPOTrainer

from ..config import VLNormGRPOConfig
from ..run_folder import Progress

logger = logging.getLogger("vlnorm_trl")

Row = dict[str, Any]


@contextmanager
def overriding(target: object, **attributes: Any) -> Iterator[None]:
    """Shadow attributes or methods of one object for the length of a call. This is how TRL is wrapped, not pasted."""
    own = vars(target)
    before = {name: own[name] for name in attributes if name in own}
    own.update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del own[name]
        own.update(before)


class TrainerHooks(GRPOTrainer):
    """Base of the hook classes. Each wraps a few of TRL's methods and calls `super()`."""

    args: VLNormGRPOConfig

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.progress = Progress()
        self._said: set[str] = set()
        super().__init__(*args, **kwargs)

    @property
    def _mode(self) -> str:
        return "train" if self.model.training else "eval"

    def _record(self, metrics: dict[str, float]) -> None:
        """Add to the metrics that TRL averages at the next log."""
        for name, value in metrics.items():
            self._metrics[self._mode][name].append(value)

    def _warn(self, message: str) -> None:
        if self.accelerator.is_main_process:
            logger.warning(message)

    def _warn_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self._warn(message)

    def _own_share(self, rows: Any) -> Any:
        """This process's slice of something that holds the rows of all processes, in rank order."""
        size = len(rows) // self.accelerator.num_processes
        return rows[self.accelerator.process_index * size :][:size]
