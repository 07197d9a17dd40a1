"""DAPO's dynamic sampling: a batch is the next groups of the prompt stream whose task score varies.

Every decision is made from the scores of all processes, so all of them run the same rounds.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from accelerate.utils import gather_object
from datasets import IterableDataset

from ..batches import Row, round_up
from ..config import VLNormGRPOConfig
from ..errors import InputError
from ..processes import Processes
from ..scores import choose_groups, informative_groups
from ..trl_internals.metrics import Figures, Lists, merged, record, taken_metrics
from .prompt_order import prompt_index
from .rollouts import Rollout
from .round_sizes import REMEMBERED_BATCHES, round_size


@dataclass
class Rounds:
    args: VLNormGRPOConfig
    processes: Processes
    dataset: Any
    sample_and_score: Callable[[list[Row]], list[Rollout]]
    task_scores: Callable[[torch.Tensor], torch.Tensor]
    drawn: int  # the place in the prompt stream
    keep_counts: list[list[int]]  # informative and drawn groups of recent batches

    def fill_batch(self, metrics: Lists) -> tuple[list[Row], list[Rollout], int]:
        """This process's rows of the kept batch as the data set has them, the kept rollouts of all processes, and
        the number of uninformative groups among them."""
        size = self.args.num_generations
        wanted = self.args.generation_batch_size // size
        own: dict[int, tuple[Row, Rollout]] = {}  # by place among all rows drawn
        scores = torch.empty(0, size)
        rounds: list[tuple[int, Figures]] = []
        while count := self._next_round(wanted, informative_groups(scores), len(rounds)):
            places = self.processes.own_share(range(scores.numel(), scores.numel() + count * size))
            groups = {group: self._prompt(self.drawn + group) for group in sorted({place // size for place in places})}
            with taken_metrics(metrics) as logged:
                rollouts = self.sample_and_score([copy.deepcopy(groups[place // size]) for place in places])
            rounds.append((count, logged))
            own |= {place: (groups[place // size], rollout) for place, rollout in zip(places, rollouts, strict=True)}
            rewards = torch.tensor(gather_object([rollout.rewards for rollout in rollouts]))
            scores = torch.cat([scores, self.task_scores(rewards).view(-1, size)])

        informative = informative_groups(scores)
        found = int(informative.sum())
        chosen = choose_groups(informative, wanted).tolist()
        needed = chosen[-1] + 1 if found >= wanted else len(scores)
        # Prompts past the one that filled the batch go back by their place, never by their outcome.
        self.drawn += len(scores) if self.args.dynamic_sampling_oversample else needed
        self.keep_counts = [*self.keep_counts, [found, len(scores)]][-REMEMBERED_BATCHES:]
        sampled = merged(rounds)
        # TRL logs the rewards again, for the kept batch.
        record(metrics, {name: v for name, v in sampled.items() if not name.startswith(("reward", "frac_reward"))})
        figures = {
            "rounds": len(rounds),
            "kept_share": found / len(scores),
            "sampled_per_needed": len(scores) / needed,
            "filled_groups": max(0, wanted - found),
            "reward_before_filter": sampled.get("reward", math.nan),
            "score_before_filter": scores.nanmean().item(),
            "data_epochs": self.drawn / len(self.dataset),
        }
        record(metrics, {f"dynamic_sampling/{name}": value for name, value in figures.items()})
        kept = dict(gather_object([(place, pair) for place, pair in own.items() if place // size in chosen]))
        pairs = [kept[place] for place in sorted(kept)]
        # With what a `rollout_func` added to them.
        rows = [copy.deepcopy({**rollout.row, **row}) for row, rollout in self.processes.own_share(pairs)]
        return rows, [rollout for _, rollout in pairs], max(0, wanted - found)

    def _next_round(self, wanted: int, informative: torch.Tensor, rounds: int) -> int:
        """The groups to draw next; 0 once the batch is full or its allowance is spent."""
        args = self.args
        found, drawn = int(informative.sum()), len(informative)
        if found >= wanted or rounds >= args.dynamic_sampling_max_rounds:
            return 0
        if args.dynamic_sampling_oversample:
            return wanted * args.dynamic_sampling_oversample
        # So many groups' rows divide among the processes.
        evenly = self.processes.count // math.gcd(self.processes.count, args.num_generations)
        size = round_up(round_size(wanted, (found, drawn), self.keep_counts), evenly)
        return min(size, wanted * args.dynamic_sampling_max_rounds - drawn)

    def _prompt(self, position: int) -> Row:
        seed = self.args.seed if self.args.shuffle_dataset else None
        return self.dataset[prompt_index(position, len(self.dataset), seed)]


def check_supported(dataset: Any, has_environments: bool) -> None:
    if isinstance(dataset, IterableDataset):
        raise InputError("`dynamic_sampling` needs a data set with a length, so that it can resume its place in it.")
    if has_environments:
        raise InputError("`dynamic_sampling` cannot be used with `environment_factory`: it would reset each twice.")
