"""Gives vLLM's CPU build the rules of sleep level 2, as vLLM's executor, GPU worker and allocator have them."""

from collections import Counter

import torch

TAGS = {"weights", "kv_cache"}


class Sleeper:
    """Sleeping destroys the weights. What would touch sleeping memory raises, and is kept in `faults`."""

    def __init__(self, llm):
        self.asleep, self.faults, self.calls = set(), [], Counter()
        self._llm, core = llm, llm.llm_engine.engine_core
        self._model = llm.llm_engine.model_executor.driver_worker.model_runner.model
        self.shut_down = core.shutdown
        llm.sleep, llm.wake_up = self._sleep, self._wake_up
        llm.llm_engine.is_sleeping = lambda: bool(self.asleep)
        llm.generate = self._needing(TAGS, "generate", llm.generate)
        self._model.load_weights = self._needing({"weights"}, "load_weights", self._model.load_weights)
        core.shutdown = self._needing(TAGS, "shutdown", lambda *args, **kwargs: self.shut_down())

    def _needing(self, tags, name, real):
        def guarded(*args, **kwargs):
            self.calls[name] += 1
            if self.asleep & tags:
                self.faults.append(name)
                raise RuntimeError(f"CUDA error: {name} while {sorted(self.asleep)} sleep")
            return real(*args, **kwargs)

        return guarded

    def _sleep(self, level=1):
        assert level == 2
        if "weights" not in self.asleep:
            self.calls["sleep"] += 1
            self.asleep |= TAGS
            self._llm.reset_prefix_cache()
            for parameter in self._model.parameters():
                parameter.data.fill_(torch.nan)

    def _wake_up(self, tags=None):
        if self.asleep and set(tags or ()) <= self.asleep:  # otherwise vLLM only warns
            self.calls["wake_up"] += 1
            self.asleep -= set(tags or TAGS)
