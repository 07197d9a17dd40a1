"""The gradient check: the trainer's first optimizer step against the formula."""

from collections import defaultdict, deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from accelerate.utils import gather_object

from ..batches import loss_mask, unpadded
from ..sampling.rollouts import Rollout
from ..trainer import VLNormGRPOTrainer
from ..trl_internals.state import micro_batches
from . import formula
from .finding import Finding
from .stepper import Stepper

FLOAT32_TOLERANCE, COARSE_TOLERANCE = 1e-4, 0.1


class _Row(NamedTuple):
    prompt: list[int]
    completion: list[int]
    mask: list[int]
    advantage: float
    is_in_step: bool

    @property
    def length(self) -> int:
        return int(sum(self.mask))


_MASKED = _Row([], [], [], 0.0, False)


def check_gradient(
    trainer: VLNormGRPOTrainer, stepper: Stepper, rollouts: Sequence[Rollout], users_weights: Sequence[float]
) -> Finding:
    """`stepper` holds the step's gradient. `rollouts` are those of all ranks, in the order of sampling.

    Every rank works out all of the step's responses, so the mean over ranks plays no part in the comparison.
    """
    args, actual = trainer.args, stepper.gradient
    rows = _rows_in_sampling_order(trainer, rollouts)
    normalised_together = trainer.num_generations if args.aggregation_scope == "group" else len(rows)
    factor = args.steps_per_generation / args.gradient_accumulation_steps * formula.on_policy_slope(args)

    def weight(place: int) -> float:
        if users_weights:
            return users_weights[place]
        start = place - place % normalised_together
        peers = rows[start : start + normalised_together]
        among_peers = formula.weight(place - start, [r.length for r in peers], [r.advantage for r in peers], args)
        return among_peers * len(peers) / len(rows)

    def loss(place: int) -> torch.Tensor:
        row = rows[place]
        logps = formula.log_probs(trainer.model_wrapped, row.prompt, row.completion, args)
        return -factor * weight(place) * row.advantage * (logps * logps.new_tensor(row.mask[: len(logps)])).sum()

    losses = [partial(loss, place) for place, row in enumerate(rows) if row.is_in_step and row.length and row.advantage]
    if not losses:
        return Finding("no response of the step carries loss", "See the signal, and `mask_truncated_completions`.")
    expected = stepper.run(losses)
    error = float((actual - expected).norm() / expected.norm()) if actual.shape == expected.shape else 1.0

    is_coarse = trainer.accelerator.mixed_precision != "no" or trainer.model.dtype != torch.float32 or args.tf32
    tolerance, precision = (COARSE_TOLERANCE, "16 bits") if is_coarse else (FLOAT32_TOLERANCE, "float32")
    reference = "the formula with your weights" if users_weights else "the formula"
    result = f"{error:.1e} from {reference} on {len(losses)} responses (allowed: {tolerance:g} in {precision})"
    cure = (
        "The update is not the formula's. Do not train. Find the cause by turning off `trim_padding`, "
        "`regroup_by_tokens` and `skip_zero_gradient_rows` or by another accelerate config, and report it."
    )
    if type(trainer) is not VLNormGRPOTrainer:
        cure += f" If {type(trainer).__name__} changes the loss on purpose, that is the cause: check without it."
    return Finding(result, "" if error <= tolerance else cure)


def _rows_in_sampling_order(trainer: VLNormGRPOTrainer, rollouts: Sequence[Rollout]) -> list[_Row]:
    """TRL has shuffled the rows, so each is found again by its tokens. A masked row has none left."""
    local = []
    for number, batch in enumerate(micro_batches(trainer)):
        is_in_step = number < trainer.args.gradient_accumulation_steps
        columns = (*unpadded(batch), loss_mask(batch).tolist(), batch["advantages"].tolist())
        local += [_Row(*row, is_in_step) for row in zip(*columns, strict=True)]  # type: ignore[call-arg]
    by_tokens: dict[tuple[int, ...], deque[_Row]] = defaultdict(deque)
    for row in gather_object(local):
        if row.length:
            by_tokens[(*row.prompt, *row.completion)].append(row)
    matches = (by_tokens[(*rollout.generated.prompt_ids, *rollout.generated.completion_ids)] for rollout in rollouts)
    return [found.popleft() if found else _MASKED for found in matches]
