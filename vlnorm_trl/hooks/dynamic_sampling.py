"""DAPO's dynamic sampling: draw prompts until the batch is full of groups whose task score varies."""

from collections import defaultdict
from statistics import fmean
from typing import Any

import torch
from accelerate.utils import gather_object
from datasets import IterableDataset

from ..batches import Batch
from ..errors import InputError
from ..planning import prompt_indices
from ..scores import choose_groups, informative_groups
from .base import Row, overriding
from .rollouts import Rollout, RolloutHooks


class DynamicSamplingHooks(RolloutHooks):
    """Every decision is made from the scores of all processes, so all of them run the same rounds."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.args.dynamic_sampling and isinstance(self.train_dataset, IterableDataset):
            raise InputError(
                "`dynamic_sampling` needs a data set with a length, so that it can resume its place in it."
            )
        if self.args.dynamic_sampling and self.environment_factories is not None:
            raise InputError("`dynamic_sampling` cannot be used with `environment_factory`: it would reset each twice.")

    def _generate_and_score_completions(self, inputs: list[Row]) -> Batch:
        if not (self.args.dynamic_sampling and self.model.training):
            return super()._generate_and_score_completions(inputs)
        # The data loader only paces the run: how many prompts a batch takes is not known beforehand.
        sampled: dict[str, list[float]] = defaultdict(list)
        with overriding(self, _metrics={"train": sampled}):
            kept = self._sample_until_full()
        sampled["dynamic_sampling/reward_before_filter"] = sampled["reward"]
        self._metrics["train"]["num_tokens"] = sampled.pop("num_tokens")  # a running total, not a mean
        # TRL logs the reward again, for the kept batch.
        self._record({k: fmean(v) for k, v in sampled.items() if not k.startswith(("reward", "frac_reward"))})
        with self._replaying(kept) as rows:
            return super()._generate_and_score_completions(rows)

    def _sample_until_full(self) -> list[Rollout]:
        """The kept rollouts of all processes, in whole groups."""
        size = self.num_generations
        wanted = self.args.generation_batch_size // size
        own: dict[int, Rollout] = {}  # by place among all rows drawn
        scores = torch.empty(0, size)
        rounds = 0
        while rounds < self.args.dynamic_sampling_max_rounds and informative_groups(scores).sum() < wanted:
            rounds += 1
            indices = self._draw_prompts(wanted * self.args.dynamic_sampling_oversample)
            places = self._own_share(range(len(indices) * size))
            prompts = {number: self.train_dataset[indices[number]] for number in {place // size for place in places}}
            rollouts = self.sample_and_score([dict(prompts[place // size]) for place in places])
            own.update(zip((scores.numel() + place for place in places), rollouts, strict=True))
            rewards = torch.tensor(gather_object([rollout.rewards for rollout in rollouts]))
            scores = torch.cat([scores, self.task_scores(rewards).view(-1, size)])

        informative = informative_groups(scores)
        found = int(informative.sum())
        if found < wanted:
            self._warn_of_shortfall(found, wanted, rounds)
        self._record(
            {
                "dynamic_sampling/rounds": rounds,
                "dynamic_sampling/kept_share": found / len(scores),
                "dynamic_sampling/filled_groups": max(0, wanted - found),
                "dynamic_sampling/score_before_filter": scores.nanmean().item(),
                "dynamic_sampling/data_epochs": self.progress.prompts_drawn / len(self.train_dataset),
            }
        )
        groups = set(choose_groups(informative, wanted).tolist())
        kept = dict(gather_object([(place, rollout) for place, rollout in own.items() if place // size in groups]))
        return [kept[place] for place in sorted(kept)]

    def _draw_prompts(self, count: int) -> list[int]:
        seed = self.args.seed if self.shuffle_dataset else None
        indices = prompt_indices(self.progress.prompts_drawn, count, len(self.train_dataset), seed)
        self.progress.prompts_drawn += count
        return indices

    def _warn_of_shortfall(self, found: int, wanted: int, rounds: int) -> None:
        message = (
            f"Dynamic sampling found {found} of {wanted} informative groups in {rounds} rounds at step "
            f"{self.state.global_step}, and filled the batch with uninformative ones."
        )
        if not self.progress.anything_solved:
            message += " Nothing has been solved in this run: check the reward, the prompts and `solved_threshold`."
        self._warn(message)
