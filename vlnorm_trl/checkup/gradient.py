"""The gradient check: the trainer's first optimizer step against the formula."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from accelerate.utils import gather_object

from ..batches import loss_mask, unpadded
from ..rounding import allowed_difference, rounding_differently
from ..sampling.rollouts import Rollout
from ..trainer import VLNormGRPOTrainer
from ..trl_internals.hub_kernels import without_kernels
from ..trl_internals.state import micro_batches
from . import formula
from .finding import Finding
from .stepper import Stepper

# Rounding points in no particular direction. A wrong weight or a lost row points along the gradient of the responses
# that it concerns. So the error is also measured along the gradients of a few parts of the step, and less is allowed.
PARTS = 8
SHARE_ALLOWED_ALONG = 0.3
MOST_ALLOWED_ALONG = 1 / 3  # however coarse the rounding, a halved gradient fails


class Comparison(NamedTuple):
    """Each is a share of the norm of the formula's gradient."""

    error: float
    along_responses: float
    rounding: float

    @property
    def allowed(self) -> float:
        return allowed_difference(self.rounding)

    @property
    def allowed_along_responses(self) -> float:
        return min(allowed_difference(SHARE_ALLOWED_ALONG * self.rounding), MOST_ALLOWED_ALONG)

    @property
    def passes(self) -> bool:
        return self.error <= self.allowed and self.along_responses <= self.allowed_along_responses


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
    args = trainer.args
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

    places = [place for place, row in enumerate(rows) if row.is_in_step and row.length and row.advantage]
    if not places:
        return Finding("no response of the step carries loss", "See the signal, and `mask_truncated_completions`.")
    # Like responses share a part, since a fault would treat them alike.
    places.sort(key=lambda place: (rows[place].advantage > 0, rows[place].length))
    overflowed = stepper.overflowed
    actual = _step_again(trainer, stepper) if overflowed else stepper.gradient
    with without_kernels(trainer.model):  # or a kernel with a wrong backward pass would be on both sides
        comparison = compare(actual, [partial(loss, place) for place in places], stepper.run, trainer.model)

    reference = "the formula with your weights" if users_weights else "the formula"
    result = (
        f"{comparison.error:.1e} from {reference} on {len(places)} responses (allowed: {comparison.allowed:.1e}), and "
        f"{comparison.along_responses:.1e} along their gradients (allowed: {comparison.allowed_along_responses:.1e})"
    )
    if overflowed:
        result += ". The step overflowed float16, so it was taken again without skipping or regrouping rows"
    cure = (
        "The update is not the formula's. Do not train. Find the cause by turning off `share_prefixes`, "
        "`trim_padding`, `regroup_by_tokens` and `skip_zero_gradient_rows`, by setting USE_HUB_KERNELS=0 or by another "
        "accelerate config, and report it."
    )
    if type(trainer) is not VLNormGRPOTrainer:
        cure += f" If {type(trainer).__name__} changes the loss on purpose, that is the cause: check without it."
    return Finding(result, "" if comparison.passes else cure)


def compare(
    actual: torch.Tensor,
    losses: Sequence[Callable[[], torch.Tensor]],
    gradient_of: Callable[[Sequence[Callable[[], torch.Tensor]]], torch.Tensor],
    model: torch.nn.Module,
) -> Comparison:
    """Set `actual` against the gradient of the losses. That is computed twice, to see how much of it is rounding."""
    expected = gradient_of(losses)
    error = actual - expected
    again, along = torch.zeros_like(expected), []
    size = -(-len(losses) // PARTS)
    with rounding_differently(model):
        for start in range(0, len(losses), size):
            part = gradient_of(losses[start : start + size])
            along.append(_length_along(error, part))
            again += part
    along.append(_length_along(error, again))
    lengths = torch.stack([error.norm(), torch.stack(along).max(), (again - expected).norm()])
    return Comparison(*(lengths / expected.norm()).tolist())


def _length_along(vector: torch.Tensor, direction: torch.Tensor) -> torch.Tensor:
    return (vector @ direction).abs() / direction.norm().clamp(min=torch.finfo(direction.dtype).tiny)


def _step_again(trainer: VLNormGRPOTrainer, stepper: Stepper) -> torch.Tensor:
    """The trainer's gradient, where its own step was skipped. That is normal while float16's loss scale settles."""
    in_step = micro_batches(trainer)[: trainer.args.gradient_accumulation_steps]
    return stepper.run([partial(trainer.compute_loss, trainer.model_wrapped, batch) for batch in in_step])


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
