"""Make TRL's loss the weighted sum `Σ_i x_i Σ_t loss_it`."""

from typing import TYPE_CHECKING, Any

import torch

from ..batches import MADE_WEIGHTS, WEIGHED_LENGTHS, WEIGHTS, Batch, loss_lengths
from ..config import VLNormGRPOConfig
from ..errors import InputError
from ..scores import uniform_groups

if TYPE_CHECKING:
    from ..trainer import VLNormGRPOTrainer


def trl_loss_type(args: VLNormGRPOConfig) -> str:
    """TRL's name for the per-token objective. It has several for the clipped one; take the nearest."""
    name = str(args.aggregation if args.loss_type == "clipped" else args.loss_type)
    return "dapo" if name == "vl_norm" or (name == "dr_grpo" and not args.max_completion_length) else name


def trl_divisor(trainer: "VLNormGRPOTrainer", inputs: Batch) -> torch.Tensor | int:
    """What TRL's loss divides each response's sum by, but for two factors that stay: the process count, which undoes
    the averaging of gradients, and k for an optimizer step that takes a k-th of the generation batch."""
    if trainer.loss_type not in ("grpo", "sapo", "dr_grpo"):
        return inputs["num_items_in_batch"].clamp(min=1)
    steps = trainer.args.steps_per_generation if trainer.model.training else 1
    responses = len(inputs["completion_ids"]) * trainer.accelerator.num_processes * steps
    return responses * (
        trainer.max_completion_length if trainer.loss_type == "dr_grpo" else loss_lengths(inputs).clamp(min=1)
    )


def current_weights(trainer: "VLNormGRPOTrainer", inputs: Batch) -> torch.Tensor:
    """The rows' weights. A mask edited in a micro-batch changes its own row's: the others are out of sight."""
    if WEIGHTS not in inputs:
        raise InputError(f"The batch has lost its `{WEIGHTS}`. Pass on all that `super()._prepare_inputs` returns.")
    weights, args = inputs[WEIGHTS], trainer.args
    lengths = loss_lengths(inputs)
    weighed = inputs.get(WEIGHED_LENGTHS, lengths)
    if torch.equal(lengths, weighed):
        return weights
    trainer._processes.warn_once(
        "A mask was edited after its batch was weighed, so sums and means over the batch are those from before the "
        "edit. To have them follow, edit it in `_generate_and_score_completions`."
    )
    by_own_length = {"grpo": (1.0, 1), "vl_norm": (args.vl_alpha, args.vl_min_length)}
    power, floor = by_own_length.get(str(args.aggregation), (0.0, 1))
    return weights * (weighed.clamp(min=floor) / lengths.clamp(min=floor)) ** power


def users_factor(trainer: "VLNormGRPOTrainer", batch: Batch) -> torch.Tensor | float:
    """How a subclass has scaled weights that were made before: directly, or under `dapo` as TRL lets it, by giving
    `num_items_in_batch` a value that is not the count of tokens."""
    if WEIGHTS not in batch or MADE_WEIGHTS not in batch:
        return 1.0
    factor = torch.where(batch[MADE_WEIGHTS] > 0, batch[WEIGHTS] / batch[MADE_WEIGHTS], 1)
    if trainer.args.aggregation == "dapo" and WEIGHED_LENGTHS in batch:
        before, now = (trainer.accelerator.gather(n.sum()).sum() for n in (batch[WEIGHED_LENGTHS], loss_lengths(batch)))
        if (stated := batch["num_items_in_batch"]) != before:
            return factor * now / torch.as_tensor(stated).clamp(min=1)
    return factor


def by_row(values: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """Advantages may be one for each row, or one for each token."""
    return values if like.ndim == 1 else values[:, None]


def rounding_noise(trainer: "VLNormGRPOTrainer", rows: int) -> torch.Tensor:
    """The advantages that TRL has just given to groups of equal rewards, which should be 0, for this process's `rows`.

    They are read from its log, so that an advantage which a base class has changed since can be told from them.
    """
    count, logs = rows * trainer.accelerator.num_processes, trainer._logs
    if not trainer.model.training or len(logs["advantages"]) < count or count % trainer.num_generations:
        return torch.zeros(rows, device=trainer.accelerator.device)
    rewards = torch.tensor([list(logs["rewards"][name])[-count:] for name in trainer.reward_func_names]).T
    rewards = (rewards * trainer.reward_weights).view(-1, trainer.num_generations, rewards.shape[1])
    uniform = uniform_groups(rewards, summed=trainer.multi_objective_aggregation == "sum_then_normalize")
    noise = torch.tensor(list(logs["advantages"])[-count:]) * uniform.repeat_interleave(trainer.num_generations)
    return trainer._processes.own_share(noise).to(trainer.accelerator.device)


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


class Watch:
    """Tells a user whose own loss does not read the weights of the first micro-batch."""

    def __init__(self, trainer: "VLNormGRPOTrainer") -> None:
        self._trainer = trainer
        self._weights: _WatchedWeights | None = None

    def watching(self, inputs: Batch) -> Batch:
        trainer = self._trainer
        is_first = self._weights is None and trainer.model.training and WEIGHTS in inputs
        if not (is_first and trainer._users_own("compute_loss", "_compute_loss")):
            return inputs
        self._weights = inputs[WEIGHTS].as_subclass(_WatchedWeights)
        return {**inputs, WEIGHTS: self._weights}

    def report(self) -> None:
        if self._weights is not None and not self._weights.was_read:
            self._trainer._processes.warn_once(
                f"Your loss never reads `inputs[{WEIGHTS!r}]`, so `aggregation` has no effect. Weigh each response's "
                "sum by it, or call `super()._compute_loss`. docs/subclassing.md shows how."
            )
