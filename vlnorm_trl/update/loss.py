"""Make TRL's loss the weighted sum `Σ_i x_i Σ_t loss_it`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch

from ..batches import MADE_WEIGHTS, WEIGHED_LENGTHS, WEIGHTS, Batch, loss_lengths
from ..config import VLNormGRPOConfig
from ..errors import InputError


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


def by_row(values: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """Advantages may be one for each row, or one for each token."""
    return values if like.ndim == 1 else values[:, None]


def cut_to_width(advantages: torch.Tensor, inputs: Batch) -> torch.Tensor:
    """TRL cuts each micro-batch to its longest response, but leaves advantages for each token as they were."""
    return advantages[:, : inputs["completion_ids"].shape[1]] if advantages.ndim == 2 else advantages


class AuxiliaryLosses:
    """Whether the entropy bonus and the router loss shrink with the policy's loss. A resumed run keeps what it had."""

    def __init__(self, args: VLNormGRPOConfig) -> None:
        self._args = args
        self._by_default = True

    @property
    def are_scaled(self) -> bool:
        return self._args.aggregation == "vl_norm" and self._setting

    @property
    def _setting(self) -> bool:
        return self._by_default if self._args.scale_auxiliary_losses is None else self._args.scale_auxiliary_losses

    def state_dict(self) -> dict[str, Any]:
        return {"scale_auxiliary_losses": self._setting}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """A checkpoint of ours without the key did not scale them. One of `GRPOTrainer` has no `train_seconds`."""
        self._by_default = state.get("scale_auxiliary_losses", not state.get("train_seconds"))


class WatchedBatch(dict[str, torch.Tensor]):
    """A micro-batch for a user's own loss, which notes whether its weights are read. A copy counts as a read."""

    were_weights_read = False

    def __getitem__(self, key: str) -> torch.Tensor:
        self.were_weights_read |= key == WEIGHTS
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default

    def pop(self, key: str, *default: Any) -> Any:
        self.were_weights_read |= key == WEIGHTS
        return super().pop(key, *default)

    def __iter__(self) -> Iterator[str]:
        return super().__iter__()  # with this override, Python copies a dict through `__getitem__`

    def items(self) -> Any:
        self.were_weights_read = True
        return super().items()

    def warn_unless_read(self, warn: Callable[[str], None]) -> None:
        if not self.were_weights_read:
            warn(
                f"Your loss never reads `inputs[{WEIGHTS!r}]`, so `aggregation` has no effect. Weigh each response's "
                "sum by it, or call `super()._compute_loss`. docs/subclassing.md shows how."
            )
