"""Stage 3 of a step: set up the rounds that choose a batch's groups, and keep their state between batches."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from ..batches import Row
from ..runs.run_folder import PendingGroups
from ..sampling.backoff import Backoff
from ..sampling.partial_rollouts import PartialRollouts
from ..sampling.recorder import RolloutRecorder
from ..sampling.responses import Ids, SampledAhead, Turn
from ..sampling.rollouts import Rollout
from ..sampling.rounds import ChosenGroups, Rounds
from . import checks
from .scoring import Scoring


class Filtering(Scoring):
    _backoff: Backoff | None = None

    def _samples_in_rounds(self) -> bool:
        """A run that has had a pool goes on drawing prompts through it, or the pool's prompts would be lost."""
        in_rounds = self.args.dynamic_sampling or self.args.segment_tokens or self.pool is not None
        return bool(in_rounds) and self.model.training

    def _choose_groups(self, partial_rollouts: PartialRollouts | None) -> ChosenGroups:
        """Run rounds until a batch is full."""
        args = self.args
        checks.check_prompt_order("Sampling in rounds", self._find_override)  # a patch may come after `__init__`
        pool = self.pool or PendingGroups()
        rounds = Rounds(
            args,
            self._ranks,
            self.train_dataset,
            partial_rollouts,
            drawn=self.progress.prompts_drawn,
            keep_counts=self.keep_counts,
            waiting=pool.waiting,
            backoff=self._backoff,
        )
        if pool.was_loaded:
            pool.was_loaded = False
            rounds.adopt_stored_pool()
        with self._engine_awake():
            if args.dynamic_sampling:
                chosen = rounds.oldest_informative(self._metrics["train"], self._score_round, self.task_scores)
            else:
                chosen = rounds.oldest_finished(self._metrics["train"])
        self.progress.prompts_drawn = rounds.drawn
        self.keep_counts = rounds.keep_counts
        pool.in_training = chosen.groups
        if chosen.uninformative:
            self._warn_of_a_filled_batch(chosen)
        return chosen

    def _score_round(self, rows: list[Row], sampled_ahead: SampledAhead | None) -> list[Rollout]:
        with self._next_batch_with(self._recorder_for_scoring(sampled_ahead)):
            return self.sample_and_score(rows)

    def _recorder_for_scoring(self, sampled_ahead: SampledAhead | None) -> RolloutRecorder:
        return self._new_recorder(
            sampled_ahead=sampled_ahead,
            skip_logps=self._all_ranks_can_skip_logps(),
            with_sampler_logps=self._any_rank_reads_sampler_logps(),
        )

    def _partial_rollouts(self) -> PartialRollouts | None:
        """What this batch's rounds need to sample in segments. The first batch also starts the pool."""
        args = self.args
        if not (args.segment_tokens and self._vllm):
            return None
        micro_batches_per_batch = args.steps_per_generation * self.num_iterations
        batches_done = self._step // micro_batches_per_batch
        batches_in_run = math.ceil(self.state.max_steps * args.gradient_accumulation_steps / micro_batches_per_batch)
        if self.pool is None:
            self.pool = PendingGroups()
            if not args.dynamic_sampling and not self.progress.prompts_drawn:  # so far, TRL's sampler has drawn them
                self.progress.prompts_drawn = batches_done * args.generation_batch_size // self.num_generations
        return PartialRollouts(
            args,
            self._ranks,
            self._vllm,
            turn=self._text_turn(num_generations=1),
            tokenize=lambda row: self._prompt_ids([row])[0],
            stop_rules=self._stop_rules,
            step=self.state.global_step,
            batches_left=max(1, batches_in_run - batches_done),
        )

    def _text_turn(self, num_generations: int) -> Turn:
        """TRL's own turn of sampling, for prompts without images."""
        turn = super()._generate_single_turn
        return partial(turn, images=None, multimodal_fields={}, num_generations=num_generations)

    def _prompt_ids(self, rows: list[Row]) -> list[Ids]:
        return self._tokenize_prompts([row["prompt"] for row in rows])[0]

    def _load_run_state(self, checkpoint: Path | None) -> None:
        self._backoff = Backoff(len(self.train_dataset)) if self.args.dynamic_sampling_backoff else None
        super()._load_run_state(checkpoint)

    def _extra_state(self) -> dict[str, Any]:
        return super()._extra_state() | ({"backoff": self._backoff.to_json()} if self._backoff else {})

    def _load_extra_state(self, state: dict[str, Any]) -> None:
        super()._load_extra_state(state)
        if self._backoff:
            self._backoff = Backoff.from_json(state.get("backoff"), len(self.train_dataset))

    def _warn_of_a_filled_batch(self, chosen: ChosenGroups) -> None:
        wanted = len(chosen.groups)
        message = (
            f"Dynamic sampling found {wanted - chosen.uninformative} of {wanted} informative groups at step "
            f"{self.state.global_step}, and filled the batch with uninformative ones."
        )
        if not self.progress.anything_solved:
            message += " Nothing has been solved in this run: check the reward, the prompts and `solved_threshold`."
        self._ranks.warn(message)
