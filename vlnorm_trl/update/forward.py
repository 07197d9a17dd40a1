"""The forward pass that scores responses: independent of padding, and trimmed where that is seen to change nothing."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from accelerate import Accelerator
from transformers import PreTrainedModel
from trl.trainer.utils import pad

from ..batches import round_up
from ..config import VLNormGRPOConfig
from ..ranks import Ranks
from ..trl_internals.attention import repeat_keys_without_a_grouped_kernel
from .rounding import allowed_difference, evaluating, rounding_differently

IGNORED_LABEL = -100
DEPENDS_ON_PADDING = "a model whose output depends on its padding"
PROBE_TOKENS, PROBE_PADDING = 32, 7


class Probe(NamedTuple):
    """Mean distances from the log-probabilities of the plain forward pass."""

    rounding: float
    padded: float
    trimmed: float


@dataclass(frozen=True)
class _Findings:
    is_checked: bool
    depends_on_padding: bool
    trims: bool = False


class Forward:
    def __init__(
        self, model: Any, args: VLNormGRPOConfig, accelerator: Accelerator, ranks: Ranks, pad_id: int, is_vlm: bool
    ) -> None:
        self._args = args
        self._accelerator = accelerator
        self._ranks = ranks
        self._pad_id = pad_id
        self._is_vlm = is_vlm
        self._takes_positions = "position_ids" in inspect.signature(_backbone(model).forward).parameters
        # Virtual tokens stand before the padding. In 16 bits, what that does can pass for rounding.
        adapter: Any = getattr(model, "active_peft_config", None)
        has_virtual_tokens = bool(adapter and adapter.is_prompt_learning and adapter.peft_type != "PREFIX_TUNING")
        self.findings = _Findings(is_checked=is_vlm, depends_on_padding=has_virtual_tokens)
        repeat_keys_without_a_grouped_kernel()  # trimmed rows, and a row alone, have no attention mask

    @contextmanager
    def through(self, model: torch.nn.Module, override: str | None) -> Iterator[Any]:
        """What TRL should call in the model's place. `override` names a user's method that expects the model."""
        if self._is_vlm or self.findings.depends_on_padding:
            yield model
        elif self.findings.trims and not override:
            yield partial(self._trimmed_if_plain, model)
        else:
            with model.register_forward_pre_hook(self._with_positions, with_kwargs=True):
                yield model

    def check_on_all_ranks(
        self, model: Any, override: str | None, prompts: Sequence[Sequence[int]], completions: Sequence[Sequence[int]]
    ) -> None:
        """Find out on the first batch whether padding or trimming changes the result. Later calls do nothing."""
        if self.findings.is_checked:
            return
        probe = self.probe(model, prompts, completions)
        allowed = allowed_difference(probe.rounding)
        ignores_padding = probe.padded <= allowed and not self.findings.depends_on_padding
        reason = None if ignores_padding else DEPENDS_ON_PADDING
        depends_on_padding = not self._ranks.all_ranks_agree(reason, "Keeping TRL's padding")
        trims = False
        if self._args.trim_padding and not self._args.torch_compile and not depends_on_padding:
            reason = None if probe.trimmed <= allowed else "a trimmed forward pass that disagrees with the plain one"
            trims = self._ranks.all_ranks_agree(override or reason, "Keeping TRL's padding")
        self.findings = _Findings(is_checked=True, depends_on_padding=depends_on_padding, trims=trims)

    @torch.no_grad()
    def probe(self, model: Any, prompts: Sequence[Sequence[int]], completions: Sequence[Sequence[int]]) -> Probe:
        """Score two rows plainly, with other rounding, with more padding, and trimmed."""
        rows = [(list(prompts[n][-PROBE_TOKENS:]), list(completions[n][:PROBE_TOKENS])) for n in (0, -1)]
        with evaluating(model):
            with rounding_differently(model, first_row=len(rows)):
                plain, rounded = self._score(partial(self._plain, model), rows + rows, padding=0).chunk(2)
            padded = self._score(partial(self._plain, model), rows, PROBE_PADDING)
            try:
                trimmed = self._score(partial(self._trimmed_if_plain, model), rows, PROBE_PADDING)
            except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError):
                trimmed = plain + math.inf  # the model needs an input that trimming leaves out
        return Probe(*(float((other - plain).abs().mean()) for other in (rounded, padded, trimmed)))

    def _score(
        self, forward: Callable[..., Any], rows: list[tuple[list[int], list[int]]], padding: int
    ) -> torch.Tensor:
        """The prompts' tokens are scored too. A response can be too short or too certain to show any rounding."""
        prompts = pad([torch.tensor(prompt) for prompt, _ in rows], IGNORED_LABEL, "left")
        prompts = torch.nn.functional.pad(prompts, (padding, 0), value=IGNORED_LABEL)
        responses = pad([torch.tensor(ids, dtype=torch.long) for _, ids in rows], IGNORED_LABEL)
        labels = torch.cat([prompts, responses], 1).to(self._accelerator.device)
        mask = (labels != IGNORED_LABEL).long()
        ids = labels.masked_fill(mask == 0, self._pad_id)
        labels = labels.masked_fill(mask.cumsum(1) <= 1, IGNORED_LABEL)  # nothing predicts a first token
        with self._accelerator.autocast():
            values = forward(input_ids=ids, attention_mask=mask, labels=labels, fused_lm_head=True).log_probs
        return values[:, 1 - ids.shape[1] :].to(ids.device)[labels[:, 1:] != IGNORED_LABEL].float()

    def _with_positions(self, model: torch.nn.Module, args: Any, inputs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """TRL passes no positions, so on a model with absolute ones (GPT-2) left padding would change the gradient."""
        if self._takes_positions and "attention_mask" in inputs and "position_ids" not in inputs:
            begun = inputs["attention_mask"].cumsum(1) > 0
            inputs = {**inputs, "position_ids": (begun.cumsum(1) - 1).clamp(min=0)}
        return args, inputs

    def _plain(self, model: torch.nn.Module, **inputs: Any) -> Any:
        return model(**self._with_positions(model, (), inputs)[1])

    def _trimmed_if_plain(self, model: torch.nn.Module, **inputs: Any) -> Any:
        if inputs.keys() != {"input_ids", "attention_mask", "labels", "fused_lm_head"}:
            return self._plain(model, **inputs)
        mask = inputs["attention_mask"].long()
        labels = inputs["labels"].masked_fill(mask.cumsum(1) <= 1, IGNORED_LABEL)  # nothing predicts a first token
        stretches = (mask.diff(prepend=mask[:, :1] * 0) > 0).sum(1)
        sizes = torch.stack([stretches.max(), mask.sum(1).max(), (labels != IGNORED_LABEL).sum()])
        most_stretches, longest, scored = sizes.tolist()  # in one read, since each stalls a GPU
        if most_stretches > 1:
            return self._plain(model, **inputs)
        return self._trimmed(model, inputs["input_ids"], mask, labels, longest, scored)

    def _trimmed(
        self,
        model: torch.nn.Module,
        input_ids: torch.Tensor,
        mask: torch.Tensor,
        labels: torch.Tensor,
        longest: int,
        scored_tokens: int,
    ) -> SimpleNamespace:
        """Move each row to the left edge. Causal attention then needs no mask, since all padding comes last."""
        width = round_up(max(1, longest - 1), self._args.pad_to_multiple_of)  # no last token is read
        columns = mask.argsort(dim=1, descending=True, stable=True)[:, : width + 1]
        targets = labels.gather(1, columns[:, 1:])
        # Any token can pad but the pad token, at which GPT-2 warns of a missing mask.
        unread = mask.gather(1, columns[:, 1:]) == 0
        filler = 1 if self._pad_id == 0 else 0
        input_ids = input_ids.gather(1, columns[:, :-1]).masked_fill(unread, filler)
        scored = (targets != IGNORED_LABEL).nonzero_static(size=scored_tokens).unbind(1)

        def keep_scored(module: torch.nn.Module, args: Any, output: Any) -> None:
            hidden = output.last_hidden_state
            output.last_hidden_state = hidden[tuple(index.to(hidden.device) for index in scored)][None]

        with _backbone(model).register_forward_hook(keep_scored):
            output = model(input_ids=input_ids, shift_labels=targets[scored][None], fused_lm_head=True)

        def in_place(values: torch.Tensor | None) -> torch.Tensor | None:
            if values is None:
                return None
            places, values = labels[:, 1:] != IGNORED_LABEL, values.to(labels.device)
            return values.new_zeros(places.shape).masked_scatter(places, values)

        return SimpleNamespace(log_probs=in_place(output.log_probs), entropy=in_place(output.entropy))


def _backbone(model: torch.nn.Module) -> torch.nn.Module:
    """Of the policy or the reference model, under any wrapper."""
    return next(module for module in model.modules() if isinstance(module, PreTrainedModel)).base_model
