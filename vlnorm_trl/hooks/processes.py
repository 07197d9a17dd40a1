"""What the processes of a run do together: share out rows, agree on a speed-up, and say a thing once."""

import logging
import time
from typing import Any

from accelerate import Accelerator
from accelerate.utils import gather_object

logger = logging.getLogger("vlnorm_trl")


class Processes:
    def __init__(self, accelerator: Accelerator) -> None:
        self._accelerator = accelerator
        self._said: set[str] = set()

    def own_share(self, rows: Any) -> Any:
        """This process's slice of something that holds the rows of all processes, in rank order."""
        size = len(rows) // self._accelerator.num_processes
        return rows[self._accelerator.process_index * size :][:size]

    def warn(self, message: str) -> None:
        if self._accelerator.is_main_process:
            logger.warning(message)

    def warn_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self.warn(message)

    def all_clear(self, obstacle: str | None, fallback: str | None) -> bool:
        """True if no process has an obstacle. Otherwise says once what happens instead, and why. All must call it."""
        obstacle = next(filter(None, gather_object([obstacle])), None)
        if obstacle and fallback:
            self.warn_once(f"{fallback}, because of {obstacle}.")
        return not obstacle

    def end(self) -> None:
        self._accelerator.end_training()
        if self._accelerator.num_processes > 1:
            # Gloo's threads cannot be joined, and one that frees its last tensors as Python exits aborts the process.
            time.sleep(0.5)
