"""The forward pass that scores responses. It is independent of padding, and computes as few tokens as it can.

TRL hands over padded rows. Trimming takes their tokens out, lays them out anew, and puts the results back in place. The
new layout is a prefix tree where that pays, and else the rows without their left padding.
"""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy
import torch
from accelerate import Accelerator
from accelerate.utils import gather_object
from trl.trainer.utils import pad

from ..batches import round_up, to_device
from ..config import VLNormGRPOConfig
from ..prefixes.attention import tree_inputs
from ..prefixes.models import declared_obstacle, has_activated_lora, language_model
from ..prefixes.sharing import PrefixSharing
from ..prefixes.tree import Ints
from ..ranks import Ranks, is_sharded
from ..rounding import allowed_difference, evaluating, rounding_differently
from ..trl_internals.attention import repeat_keys_without_a_grouped_kernel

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
    reason_against_trimming: str | None = "a model that is yet to be checked"

    @property
    def trims(self) -> bool:
        return self.reason_against_trimming is None


class Forward:
    def __init__(
        self,
        model: Any,
        args: VLNormGRPOConfig,
        accelerator: Accelerator,
        ranks: Ranks,
        pad_id: int,
        is_vlm: bool,
        sharing: PrefixSharing | None = None,
    ) -> None:
        self._sharing = sharing
        self._has_used_a_tree = False
        self._args = args
        self._accelerator = accelerator
        self._ranks = ranks
        self._pad_id = pad_id
        self._is_vlm = is_vlm
        self._takes_positions = "position_ids" in inspect.signature(language_model(model).base_model.forward).parameters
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
            yield partial(self._trimmed, model, self.sharing(model))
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
        depends_on_padding = not self._ranks.no_rank_objects(reason, "Keeping TRL's padding")
        against = {
            DEPENDS_ON_PADDING: depends_on_padding,
            "`trim_padding: false`": not self._args.trim_padding,
            "`torch_compile`": self._args.torch_compile,
            "an activated LoRA, which looks for its invocation tokens in whole rows": has_activated_lora(model),
        }
        reason = next(filter(against.get, against), None)
        if not reason:
            disagrees = None if probe.trimmed <= allowed else "a trimmed forward pass that disagrees with the plain one"
            reason = self._ranks.first_objection(override or disagrees, "Keeping TRL's padding")
        if self._sharing and not reason:
            with self._accelerator.autocast():
                self._sharing.probe(model, self._accelerator.device)
            self._sharing.obstacle = self._ranks.first_objection(self._sharing.obstacle)
        self.findings = _Findings(True, depends_on_padding, reason)

    def sharing(self, model: torch.nn.Module | None = None) -> PrefixSharing | None:
        """The part that shares prefixes, if it may. A reference `model` may have another attention than the policy."""
        is_possible = self.findings.trims and self._sharing and not self._sharing.obstacle
        return self._sharing if is_possible and not (model is not None and declared_obstacle(model)) else None

    def describe(self, override: str | None) -> str:
        """Which layout the forward passes have had so far, and why."""
        if reason := "the vision-language model" * self._is_vlm or override or self.findings.reason_against_trimming:
            return f"TRL's padded rows, because of {reason}"
        if self._sharing and self._sharing.obstacle:
            return f"trimmed rows that share nothing, because of {self._sharing.obstacle}"
        if self._has_used_a_tree:
            return "prefix trees"
        return "trimmed rows, because they have too little in common for a prefix tree to pay"

    def rows_at_once(self, model: torch.nn.Module, input_ids: torch.Tensor, mask: torch.Tensor, rows: int) -> int:
        """TRL scores a generation batch `rows` at a time. Of rows that share prefixes, more fit the same memory."""
        sharing = self.sharing(model)
        if sharing is None:
            return rows
        budget = rows * input_ids.shape[1]
        ids, has_token = torch.stack([input_ids, mask.long()]).cpu().numpy()
        tokens = [row[kept != 0] for row, kept in zip(ids, has_token, strict=True)]

        def fit(size: int) -> bool:
            parts = (tokens[start : start + size] for start in range(0, len(tokens), size))
            return all(sharing.cost_of_rows(part).memory <= budget for part in parts)

        while rows < len(tokens) and not _has_holes(has_token) and fit(2 * rows):
            rows *= 2
        return min(gather_object([rows])) if is_sharded(model) else rows  # all ranks take part in each forward pass

    @torch.no_grad()
    def probe(self, model: Any, prompts: Sequence[Sequence[int]], completions: Sequence[Sequence[int]]) -> Probe:
        """Score two rows plainly, with other rounding, with more padding, and trimmed."""
        rows = [(list(prompts[n][-PROBE_TOKENS:]), list(completions[n][:PROBE_TOKENS])) for n in (0, -1)]
        with evaluating(model):
            with rounding_differently(model, first_row=len(rows)):
                plain, rounded = self._score(partial(self._plain, model), rows + rows, padding=0).chunk(2)
            padded = self._score(partial(self._plain, model), rows, PROBE_PADDING)
            try:
                trimmed = self._score(partial(self._trimmed, model, None), rows, PROBE_PADDING)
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

    def _trimmed(self, model: torch.nn.Module, sharing: PrefixSharing | None, **inputs: Any) -> Any:
        if inputs.keys() != {"input_ids", "attention_mask", "labels", "fused_lm_head"}:
            return self._plain(model, **inputs)
        device, labels = inputs["input_ids"].device, inputs["labels"]
        # In one read, since each stalls a GPU.
        ids, mask, targets = torch.stack([inputs["input_ids"], inputs["attention_mask"].long(), labels]).cpu().numpy()
        if _has_holes(mask):
            return self._plain(model, **inputs)
        has_token = mask != 0
        is_scored = has_token & (has_token.cumsum(1) > 1) & (targets != IGNORED_LABEL)  # nothing predicts a first token
        # A row's last token is never read.
        rows = [row[kept][:-1] if kept.sum() > 1 else row[:1] for row, kept in zip(ids, has_token, strict=True)]

        if tree := sharing and sharing.tree_of(rows):
            places, layout = tree.paths, tree_inputs(tree, device, self._args.pad_to_multiple_of)
            self._has_used_a_tree = True
        else:
            places, layout = self._at_the_left_edge(rows, device)
        if sharing:
            sharing.count(sum(map(len, rows)), computed=len(tree.tokens) if tree else sum(map(len, rows)))
        # Each scored token is predicted at the place of the one before it. In a tree, one place may predict several.
        row_numbers, columns = is_scored.nonzero()
        positions = has_token.cumsum(1)[is_scored] - 2
        starts = numpy.cumsum([0, *map(len, places)])
        sources = numpy.concatenate(places)[starts[row_numbers] + positions]
        scored = numpy.stack([sources, targets[is_scored], row_numbers, columns - 1])
        on_device = to_device(scored, device)

        def keep_scored(module: torch.nn.Module, args: Any, output: Any) -> None:
            hidden = output.last_hidden_state.flatten(0, 1)
            output.last_hidden_state = hidden.index_select(0, on_device[0].to(hidden.device))[None]

        with layout as laid_out, language_model(model).base_model.register_forward_hook(keep_scored):
            output = model(**laid_out, shift_labels=on_device[1][None], fused_lm_head=True)

        def in_place(values: torch.Tensor | None) -> torch.Tensor | None:
            if values is None:
                return None
            values = values[0].to(device)
            return values.new_zeros(labels[:, 1:].shape).index_put((on_device[2], on_device[3]), values)

        return SimpleNamespace(log_probs=in_place(output.log_probs), entropy=in_place(output.entropy))

    def _at_the_left_edge(self, rows: list[Ints], device: torch.device) -> tuple[list[Ints], Any]:
        """The place of each token, and the model's inputs. Causal attention needs no mask if all padding comes last."""
        width = round_up(max(map(len, rows)), self._args.pad_to_multiple_of)
        # Any token can pad but the pad token, at which GPT-2 warns of a missing mask.
        ids = numpy.full((len(rows), width), 1 if self._pad_id == 0 else 0)
        for number, row in enumerate(rows):
            ids[number, : len(row)] = row
        places = [number * width + numpy.arange(len(row)) for number, row in enumerate(rows)]
        return places, nullcontext({"input_ids": to_device(ids, device)})


def _has_holes(mask: Any) -> bool:
    """Whether a subclass has masked tokens in the middle of a row."""
    return bool(((numpy.diff(mask != 0, prepend=False) & (mask != 0)).sum(1) > 1).any())
