"""Get an evaluation's rollouts out of the Trainer's loop. `table.py` turns them into metrics."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import zip_longest
from typing import Any

from accelerate.utils import gather_object

from .. import stages
from ..batches import Row
from ..config import VLNormGRPOConfig
from ..sampling.recording import Recording, RolloutRecorder
from ..sampling.rollouts import Rollout
from ..sampling.sampler import Sampler

SampleAndScore = Callable[[list[Row]], list[Rollout]]


class Evaluator:
    """Each batch has a recorder for as long as its `prediction_step` runs, whoever has written that method.

    Args:
        around_steps: Sends each call of `prediction_step` in a block through the wrapper that it is given.
    """

    def __init__(
        self,
        args: VLNormGRPOConfig,
        sampler: Sampler,
        recording: Recording,
        around_steps: Callable[[Callable[..., Any]], AbstractContextManager[None]],
    ) -> None:
        self._args = args
        self._sampler = sampler
        self._recording = recording
        self._around_steps = around_steps
        self._waiting: deque[RolloutRecorder] = deque()  # one for each batch of the sets that are still to come
        self._current: RolloutRecorder | None = None
        self._stage = stages.Stage("")

    @contextmanager
    def prepared_for(self, batches: list[list[Row]], group_size: int, prompts_are_known: bool) -> Iterator[None]:
        """`batches` are those of all sets, in order. If their prompts are known, vLLM gets them all in one call."""
        with_logps = self._recording.any_rank_reads_sampler_logps()
        shares = self._sampler.in_one_call(batches, group_size, with_logps) if prompts_are_known else []
        self._waiting = deque(
            self._recording.new_recorder(sampled_ahead=share, with_sampler_logps=with_logps)
            for _, share in zip_longest(batches, shares)
        )
        name = "Evaluating" + f" (rank 0 of {self._args.world_size})" * (self._args.world_size > 1)
        try:
            with stages.stage(name, sum(map(len, batches)), "responses") as self._stage, self._sampler.awake():
                # With tools or a rollout function, a response takes any number of calls, so whole batches are counted.
                self._stage.counts_sampler_calls = prompts_are_known
                yield
        finally:
            self._waiting.clear()

    def record_set(
        self, batches: list[list[Row]], run_loop: Callable[[], Any], sample_and_score: SampleAndScore
    ) -> tuple[Any, list[Rollout]]:
        """Run the Trainer's loop over the next set. Returns the loop's output, and this rank's rollout for each row."""
        recorders = [self._waiting.popleft() for _ in batches]
        unused = iter(recorders)

        def recorded_step(prediction_step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            self._current = next(unused, None)
            try:
                with self.recording_batch():
                    return prediction_step(*args, **kwargs)
            finally:
                if self._current and not self._stage.counts_sampler_calls:
                    self._stage.done += len(self._current.recorded)
                self._current = None

        with self._around_steps(recorded_step):
            output = run_loop()

        # A subclass's step may sample for only some rows, or for none. Avg@k still needs them all.
        pairs = list(zip(batches, recorders, strict=True))
        lacking = [number for number, (rows, recorder) in enumerate(pairs) if len(recorder.recorded) < len(rows)]
        for number in sorted(set(gather_object(lacking))):
            self._score_without_loss(batches[number], recorders[number], sample_and_score)
        return output, [rollout for rows, recorder in pairs for rollout in recorder.recorded[-len(rows) :]]

    def recording_batch(self) -> AbstractContextManager[None]:
        """The block's first batch counts as the evaluation's. A `sample_and_score` in the block is the user's own."""
        if self._current is None:
            return nullcontext()
        self._current.start_again()
        return self._recording.offering(self._current, to_sample_and_score=False)

    def score_if_loss_is_off(self, rows: list[Row], sample_and_score: SampleAndScore) -> bool:
        """With `eval_loss` off, a step only samples and scores. Returns whether this has done the step's work."""
        if self._current is None or self._args.eval_loss:
            return False
        self._score_without_loss(rows, self._current, sample_and_score)
        return True

    def _score_without_loss(self, rows: list[Row], recorder: RolloutRecorder, sample_and_score: SampleAndScore) -> None:
        recorder.start_again()
        recorder.skip_logps = self._recording.all_ranks_can_skip_logps()
        with self._recording.offering(recorder, to_sample_and_score=True):
            recorder.recorded = sample_and_score(rows)  # an override may have changed them
