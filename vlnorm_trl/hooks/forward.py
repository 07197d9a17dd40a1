"""The forward pass that scores responses, made independent of padding."""

import inspect
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import torch
from transformers import PreTrainedModel

from ..batches import round_up
from .base import TrainerHooks

IGNORED_LABEL = -100


class ForwardHooks(TrainerHooks):
    """TRL passes no positions, so on a model with absolute ones (GPT-2) left padding would change the gradient."""

    def _get_per_token_logps_and_entropies(self, model: torch.nn.Module, *args: Any, **kwargs: Any) -> Any:
        forward = model if self._is_vlm else partial(self._forward, model)
        return super()._get_per_token_logps_and_entropies(forward, *args, **kwargs)

    @cached_property
    def _takes_positions(self) -> bool:
        return "position_ids" in inspect.signature(self._backbone(self.model).forward).parameters

    def _backbone(self, model: torch.nn.Module) -> torch.nn.Module:
        """Of the policy or the reference model, under any wrapper."""
        return next(module for module in model.modules() if isinstance(module, PreTrainedModel)).base_model

    def _forward(self, model: torch.nn.Module, **inputs: Any) -> Any:
        plain_text = inputs.keys() == {"input_ids", "attention_mask", "labels", "fused_lm_head"}
        if self.args.trim_padding and plain_text and not self.args.torch_compile:
            return self._forward_trimmed(model, inputs["input_ids"], inputs["attention_mask"], inputs["labels"])
        if self._takes_positions:
            inputs["position_ids"] = (inputs["attention_mask"].cumsum(1) - 1).clamp(min=0)
        return model(**inputs)

    def _forward_trimmed(
        self, model: torch.nn.Module, input_ids: torch.Tensor, mask: torch.Tensor, labels: torch.Tensor
    ) -> SimpleNamespace:
        """Move each row to the left edge. Causal attention then needs no mask, since all padding comes last."""
        width = round_up(max(1, int(mask.sum(1).max()) - 1), self.pad_to_multiple_of)  # no last token is read
        columns = mask.argsort(dim=1, descending=True, stable=True)[:, : width + 1]
        targets = labels.gather(1, columns[:, 1:])
        # Any token can pad but the pad token, at which GPT-2 warns of a missing mask.
        unread = mask.gather(1, columns[:, 1:]) == 0
        input_ids = input_ids.gather(1, columns[:, :-1]).masked_fill(unread, int(self._tokenizer.pad_token_id == 0))
        scored = (targets != IGNORED_LABEL).nonzero(as_tuple=True)

        def keep_scored(module: torch.nn.Module, args: Any, output: Any) -> None:
            hidden = output.last_hidden_state
            output.last_hidden_state = hidden[tuple(index.to(hidden.device) for index in scored)][None]

        with self._backbone(model).register_forward_hook(keep_scored):
            output = model(input_ids=input_ids, shift_labels=targets[scored][None], fused_lm_head=True)

        def in_place(values: torch.Tensor | None) -> torch.Tensor | None:
            if values is None:
                return None
            places = (labels[:, 1:] != IGNORED_LABEL).to(values.device)
            return values.new_zeros(places.shape).masked_scatter(places, values)

        return SimpleNamespace(log_probs=in_place(output.log_probs), entropy=in_place(output.entropy))
