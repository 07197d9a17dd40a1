"""DAPO's dynamic sampling: a batch is the next groups of the prompt stream whose task score varies.

Every decision is made from the scores of all processes, so all of them run the same rounds.
"""

import copy
import math
from typing import TYPE_CHECKING

import torch
from accelerate.utils import gather_object
from datasets import IterableDataset

from ..batches import Row, round_up
from ..errors import InputError
from ..planning import prompt_indices
from ..rounds import REMEMBERED_BATCHES, round_size
from ..scores import choose_groups, informative_groups
from .metrics import Figures, merged, taken_metrics
from .rollouts import Rollout

if TYPE_CHECKING:
    from ..trainer import VLNormGRPOTrainer


def check_supported(trainer: "VLNormGRPOTrainer") -> None:
    if isinstance(trainer.train_dataset, IterableDataset):
        raise InputError("`dynamic_sampling` needs a data set with a length, so that it can resume its place in it.")
    if trainer.environment_factories is not None:
        raise InputError("`dynamic_sampling` cannot be used with `environment_factory`: it would reset each twice.")


def sample_until_full(trainer: "VLNormGRPOTrainer") -> tuple[list[Row], list[Rollout]]:
    """This process's rows of the kept batch as the data set has them, and the kept rollouts of all processes."""
    args, size, start = trainer.args, trainer.num_generations, trainer.progress.prompts_drawn
    wanted = args.generation_batch_size // size
    own: dict[int, tuple[Row, Rollout]] = {}  # by place among all rows drawn
    scores = torch.empty(0, size)
    rounds: list[tuple[int, Figures]] = []
    while count := _next_round(trainer, wanted, informative_groups(scores), len(rounds)):
        places = trainer._processes.own_share(range(scores.numel(), scores.numel() + count * size))
        groups = {group: _prompt(trainer, start + group) for group in sorted({place // size for place in places})}
        with taken_metrics(trainer._metrics["train"]) as logged:
            rollouts = trainer.sample_and_score([copy.deepcopy(groups[place // size]) for place in places])
        rounds.append((count, logged))
        own |= {place: (groups[place // size], rollout) for place, rollout in zip(places, rollouts, strict=True)}
        rewards = torch.tensor(gather_object([rollout.rewards for rollout in rollouts]))
        scores = torch.cat([scores, trainer.task_scores(rewards).view(-1, size)])

    informative = informative_groups(scores)
    found, chosen = int(informative.sum()), choose_groups(informative, wanted).tolist()
    needed = chosen[-1] + 1 if found >= wanted else len(scores)
    # Prompts past the one that filled the batch go back by their place, never by their outcome.
    trainer.progress.prompts_drawn += len(scores) if args.dynamic_sampling_oversample else needed
    trainer.keep_counts = [*trainer.keep_counts, [found, len(scores)]][-REMEMBERED_BATCHES:]
    if found < wanted:
        _warn_of_shortfall(trainer, found, wanted, len(rounds))
    sampled = merged(rounds)
    trainer._record(
        # TRL logs the rewards again, for the kept batch.
        {name: value for name, value in sampled.items() if not name.startswith(("reward", "frac_reward"))}
        | {
            "dynamic_sampling/rounds": len(rounds),
            "dynamic_sampling/kept_share": found / len(scores),
            "dynamic_sampling/sampled_per_needed": len(scores) / needed,
            "dynamic_sampling/filled_groups": max(0, wanted - found),
            "dynamic_sampling/reward_before_filter": sampled.get("reward", math.nan),
            "dynamic_sampling/score_before_filter": scores.nanmean().item(),
            "dynamic_sampling/data_epochs": trainer.progress.prompts_drawn / len(trainer.train_dataset),
        }
    )
    kept = dict(gather_object([(place, pair) for place, pair in own.items() if place // size in chosen]))
    pairs = [kept[place] for place in sorted(kept)]
    # With what a `rollout_func` added to them.
    rows = [copy.deepcopy({**rollout.row, **row}) for row, rollout in trainer._processes.own_share(pairs)]
    return rows, [rollout for _, rollout in pairs]


def _next_round(trainer: "VLNormGRPOTrainer", wanted: int, informative: torch.Tensor, rounds: int) -> int:
    """The groups to draw next; 0 once the batch is full or its allowance is spent."""
    args, found, drawn = trainer.args, int(informative.sum()), len(informative)
    if found >= wanted or rounds >= args.dynamic_sampling_max_rounds:
        return 0
    if args.dynamic_sampling_oversample:
        return wanted * args.dynamic_sampling_oversample
    processes = trainer.accelerator.num_processes
    evenly = processes // math.gcd(processes, trainer.num_generations)  # so many groups' rows divide among them
    size = round_up(round_size(wanted, (found, drawn), trainer.keep_counts), evenly)
    return min(size, wanted * args.dynamic_sampling_max_rounds - drawn)


def _prompt(trainer: "VLNormGRPOTrainer", position: int) -> Row:
    seed = trainer.args.seed if trainer.shuffle_dataset else None
    return trainer.train_dataset[prompt_indices(position, 1, len(trainer.train_dataset), seed)[0]]


def _warn_of_shortfall(trainer: "VLNormGRPOTrainer", found: int, wanted: int, rounds: int) -> None:
    message = (
        f"Dynamic sampling found {found} of {wanted} informative groups in {rounds} rounds at step "
        f"{trainer.state.global_step}, and filled the batch with uninformative ones."
    )
    if not trainer.progress.anything_solved:
        message += " Nothing has been solved in this run: check the reward, the prompts and `solved_threshold`."
    trainer._processes.warn(message)
