"""Make TRL's loss the weighted sum `Σ_i x_i Σ_t loss_it`."""

from collections.abc import Callable
from typing import Any

import torch
from accelerate.utils import gather_object
from torch.nn.utils.rnn import pad_sequence

from ..batches import MADE_WEIGHTS, WEIGHED_LENGTHS, WEIGHTS, Batch, loss_lengths, loss_mask
from ..config import VLNormGRPOConfig
from ..errors import InputError
from ..scores import uniform_groups


def trl_loss_type(args: VLNormGRPOConfig) -> str:
    """TRL's name for the per-token objective. It has several for the clipped one, so the nearest is taken."""
    if args.loss_type != "clipped":
        return str(args.loss_type)
    trl_has_it = args.aggregation == "grpo" or (args.aggregation == "dr_grpo" and args.max_completion_length)
    if trl_has_it:
        return str(args.aggregation)
    return "dapo"


def trl_divisor(inputs: Batch, loss_type: str, micro_batches: int, max_length: int) -> torch.Tensor | int:
    """What TRL's loss divides each response's sum by. The generation batch has `micro_batches` over all ranks.

    Two factors of TRL's are left out, since they should stay. The number of ranks undoes the averaging of gradients.
    And an optimizer step that takes a k-th of the generation batch is multiplied by k.
    """
    if loss_type not in ("grpo", "sapo", "dr_grpo"):
        return inputs["num_items_in_batch"].clamp(min=1)
    responses = len(inputs["completion_ids"]) * micro_batches
    return responses * (max_length if loss_type == "dr_grpo" else loss_lengths(inputs).clamp(min=1))


def checked_weights(weights: Any, lengths: torch.Tensor) -> torch.Tensor:
    """What `response_weights` returned, with 0 for masked responses."""
    weights = torch.as_tensor(weights, dtype=torch.float32, device=lengths.device)
    if weights.shape == lengths.shape:
        weights = weights.masked_fill(lengths == 0, 0)
        if ((weights >= 0) & weights.isfinite()).all():
            return weights
    raise InputError(f"`response_weights` must return {len(lengths)} finite weights, none of them negative.")


def current_weights(inputs: Batch, args: VLNormGRPOConfig, warn: Callable[[str], None]) -> torch.Tensor:
    """The rows' weights. A mask edited in a micro-batch changes its own row's: the others are out of sight."""
    if WEIGHTS not in inputs:
        raise InputError(f"The batch has lost its `{WEIGHTS}`. Pass on all that `super()._prepare_inputs` returns.")
    weights = inputs[WEIGHTS]
    lengths = loss_lengths(inputs)
    weighed = inputs.get(WEIGHED_LENGTHS, lengths)
    if torch.equal(lengths, weighed):
        return weights
    warn(
        "A mask was edited after its batch was weighed, so sums and means over the batch are those from before the "
        "edit. To have them follow, edit it in `_generate_and_score_completions`."
    )
    by_own_length = {"grpo": (1.0, 1), "vl_norm": (args.vl_alpha, args.vl_min_length)}
    power, floor = by_own_length.get(str(args.aggregation), (0.0, 1))
    return weights * (weighed.clamp(min=floor) / lengths.clamp(min=floor)) ** power


def users_factor(batch: Batch, aggregation: str | None, tokens_before: Any, tokens_now: Any) -> torch.Tensor | float:
    """How a subclass has scaled the weights that were made before its edits.

    It may have scaled them directly. Under `dapo` it may also, as in TRL, have given `num_items_in_batch` a value that
    is not the count of tokens. The two counts are over all ranks, from before and after its edits.
    """
    if WEIGHTS not in batch or MADE_WEIGHTS not in batch:
        return 1.0
    factor = torch.where(batch[MADE_WEIGHTS] > 0, batch[WEIGHTS] / batch[MADE_WEIGHTS], 1)
    if aggregation == "dapo" and WEIGHED_LENGTHS in batch:
        stated = batch["num_items_in_batch"]
        if stated != tokens_before:
            return factor * tokens_now / torch.as_tensor(stated).clamp(min=1)
    return factor


def gather_advantages(batch: Batch) -> torch.Tensor:
    """Those of all ranks, as (N,), or as (N, T) with 0 on tokens without loss if any rank has one for each token."""
    advantages, mask = batch["advantages"].detach(), loss_mask(batch)
    if not any(gather_object([advantages.ndim == 2])):
        return torch.cat(gather_object([advantages.cpu()])).to(advantages.device)
    per_token = advantages.view(len(mask), -1) * mask
    rows = [row for of_rank in gather_object([per_token.cpu()]) for row in of_rank]
    return pad_sequence(rows, batch_first=True).to(advantages.device)


def by_row(values: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """Advantages may be one for each row, or one for each token."""
    return values if like.ndim == 1 else values[:, None]


def rounding_noise(rewards: torch.Tensor, advantages: torch.Tensor, group_size: int, summed: bool) -> torch.Tensor:
    """Of the advantages, those that groups of equal rewards were given, which should be 0."""
    uniform = uniform_groups(rewards.view(-1, group_size, rewards.shape[1]), summed)
    return advantages * uniform.repeat_interleave(group_size)


class _WatchedWeights(torch.Tensor):
    """Weights that note whether anything was done with them."""

    was_read = False

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for argument in torch.utils._pytree.tree_leaves((args, kwargs)):
            if isinstance(argument, cls):
                argument.was_read = True
        with torch._C.DisableTorchFunctionSubclass():
            return function(*args, **kwargs or {})


class WeightsWatch:
    """Tells a user whose own loss does not read the weights of the first micro-batch."""

    def __init__(self) -> None:
        self._weights: _WatchedWeights | None = None

    def watching(self, inputs: Batch) -> Batch:
        if self._weights is not None or WEIGHTS not in inputs:
            return inputs
        self._weights = inputs[WEIGHTS].as_subclass(_WatchedWeights)
        return {**inputs, WEIGHTS: self._weights}

    def report(self, warn: Callable[[str], None]) -> None:
        if self._weights is not None and not self._weights.was_read:
            warn(
                f"Your loss never reads `inputs[{WEIGHTS!r}]`, so `aggregation` has no effect. Weigh each response's "
                "sum by it, or call `super()._compute_loss`. docs/subclassing.md shows how."
            )
