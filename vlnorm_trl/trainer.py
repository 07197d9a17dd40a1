"""`GRPOTrainer` with selectable loss aggregation."""

from typing import Any

import torch

from . import hub
from .batches import WEIGHTS, Batch, loss_lengths
from .config import VLNormGRPOConfig
from .errors import InputError
from .hooks.base import Row
from .hooks.checkpoints import CheckpointHooks
from .hooks.dynamic_sampling import DynamicSamplingHooks
from .hooks.evaluation import EvaluationHooks
from .hooks.forward import ForwardHooks
from .hooks.generation import GenerationHooks
from .hooks.gradient_guard import GradientGuardHooks
from .hooks.loss import weighted
from .hooks.prompts import PromptHooks
from .hooks.publishing import PublishingHooks
from .hooks.update import UpdateHooks
from .weights import aggregation_weights, weight_metrics


class VLNormGRPOTrainer(
    PublishingHooks,
    CheckpointHooks,
    PromptHooks,
    GradientGuardHooks,
    EvaluationHooks,
    DynamicSamplingHooks,
    UpdateHooks,
    GenerationHooks,
    ForwardHooks,
):
    """A drop-in for `trl.GRPOTrainer` that takes the same arguments, with a `VLNormGRPOConfig`.

    The same rollouts give the same gradient for any micro-batch size, accumulation count and number of processes.
    To weigh responses your own way, override `response_weights`.
    """

    def __init__(
        self, model: Any, reward_funcs: Any = None, args: VLNormGRPOConfig | None = None, *rest: Any, **kwargs: Any
    ) -> None:
        if args is None:
            name = model if isinstance(model, str) else model.config.name_or_path
            args = VLNormGRPOConfig(f"{name.split('/')[-1]}-GRPO")
        if not isinstance(args, VLNormGRPOConfig):
            raise TypeError(f"`args` must be a VLNormGRPOConfig, not {type(args).__name__}. It takes the same fields.")
        if args.push_to_hub:
            hub.check_token(args.hub_token)
        super().__init__(model, reward_funcs, args, *rest, **kwargs)
        if args.use_transformers_continuous_batching and (args.bf16 or args.fp16) and self.model.dtype == torch.float32:
            raise InputError(
                "`use_transformers_continuous_batching` with bf16 or fp16 would cast the float32 weights being "
                "trained to 16 bits. Turn off one of the two."
            )

    def response_weights(self, lengths: torch.Tensor, group_size: int) -> torch.Tensor:
        """The weight x_i of each response in `loss = Σ_i x_i Σ_t loss_it`.

        `lengths`, of shape (N,), counts the tokens that carry loss in the whole generation batch over all
        processes; it is 0 for a masked response. Each run of `group_size` responses shares a prompt. Return N
        finite weights, none negative, the same on every process.
        """
        return aggregation_weights(
            lengths,
            str(self.args.aggregation),
            self.args.vl_alpha,
            self.args.vl_max_length or self.args.max_completion_length,
            min_length=self.args.vl_min_length,
            group_size=group_size if self.args.aggregation_scope == "group" else None,
        )

    def _generate_and_score_completions(self, inputs: list[Row]) -> Batch:
        # Weights are made here, where the whole batch is known. `_compute_loss` sees one shuffled micro-batch.
        batch = super()._generate_and_score_completions(inputs)
        lengths = self.accelerator.gather(loss_lengths(batch))
        group_size = self.num_generations if self.model.training else self.num_generations_eval
        weights = torch.as_tensor(
            self.response_weights(lengths, group_size), dtype=torch.float32, device=lengths.device
        )
        if weights.shape != lengths.shape or not ((weights >= 0) & weights.isfinite() | (lengths == 0)).all():
            raise InputError(f"`response_weights` must return {len(lengths)} finite weights, none of them negative.")
        weights = weights.masked_fill(lengths == 0, 0)
        self._record(weight_metrics(weights))
        return {**batch, WEIGHTS: self._own_share(weights)}

    def _compute_loss(self, model: torch.nn.Module, inputs: Batch) -> torch.Tensor:
        with weighted(self, inputs) as weighted_inputs:
            return super()._compute_loss(model, weighted_inputs)
