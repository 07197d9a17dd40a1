"""The forward pass that scores responses: independent of padding, and trimmed where that is seen to change nothing."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from transformers import PreTrainedModel
from trl.trainer.utils import pad

from ..batches import round_up

if TYPE_CHECKING:
    from ..trainer import VLNormGRPOTrainer

IGNORED_LABEL = -100
METHOD = "_get_per_token_logps_and_entropies"
PROBE_TOKENS, PROBE_PADDING = 32, 7
# The mean difference in log-probability that rounding explains.
FLOAT32_ROUNDING, COARSE_ROUNDING = 1e-4, 0.05


class Forward:
    def __init__(self, trainer: "VLNormGRPOTrainer") -> None:
        self._trainer = trainer
        self._takes_positions = "position_ids" in inspect.signature(_backbone(trainer.model).forward).parameters
        self.is_checked = self._trims = False
        self.depends_on_padding = False

    def __call__(self, trls_method: Callable[..., Any], model: torch.nn.Module, *args: Any, **kwargs: Any) -> Any:
        """The results are on the batch's device, wherever the LM head lies."""
        if self._trainer._is_vlm or self.depends_on_padding:
            results = trls_method(model, *args, **kwargs)
        elif self._trims and not self._trainer._users_own(METHOD):
            results = trls_method(partial(self._trimmed_if_plain, model), *args, **kwargs)
        else:
            with model.register_forward_pre_hook(self._with_positions, with_kwargs=True):
                results = trls_method(model, *args, **kwargs)
        return tuple(part.to(self._trainer.accelerator.device) if torch.is_tensor(part) else part for part in results)

    def check(self, prompts: Sequence[Sequence[int]], completions: Sequence[Sequence[int]]) -> None:
        """Score two rows of the first batch plainly, with more padding, and trimmed. Every process must call it."""
        trainer, self.is_checked = self._trainer, True
        if trainer._is_vlm:
            return
        plain, padded, trimmed = self._probe([prompts[0], prompts[-1]], [completions[0], completions[-1]])
        coarse = trainer.args.bf16 or trainer.args.fp16 or trainer.model.dtype != torch.float32
        coarse |= trainer.accelerator.mixed_precision != "no" or bool(trainer.args.tf32)
        tolerance = COARSE_ROUNDING if coarse else FLOAT32_ROUNDING

        def differs(other: torch.Tensor | None) -> bool:
            return other is None or other.shape != plain.shape or not (other - plain).abs().mean() <= tolerance

        # Virtual tokens stand before the padding. In 16 bits, what that does can pass for rounding.
        adapter = getattr(trainer.model, "active_peft_config", None)
        virtual = getattr(adapter, "is_prompt_learning", False) and adapter.peft_type != "PREFIX_TUNING"  # type: ignore[union-attr]
        obstacle = "a model whose output depends on its padding" if virtual or differs(padded) else None
        self.depends_on_padding = not trainer._processes.all_clear(obstacle, "Keeping TRL's padding")
        if trainer.args.trim_padding and not trainer.args.torch_compile and not self.depends_on_padding:
            obstacle = trainer._users_own(METHOD) or (
                "a trimmed forward pass that disagrees with the plain one" if differs(trimmed) else None
            )
            self._trims = trainer._processes.all_clear(obstacle, "Keeping TRL's padding")

    @torch.no_grad()
    def _probe(self, prompts: list[Sequence[int]], completions: list[Sequence[int]]) -> list[Any]:
        trainer, model = self._trainer, self._trainer.model
        rows = [(list(p[-PROBE_TOKENS:]), list(c[:PROBE_TOKENS])) for p, c in zip(prompts, completions, strict=True)]

        def side_by_side(value: Callable[[int, bool], int], filler: int, padding: int) -> torch.Tensor:
            left = pad([torch.tensor([value(t, False) for t in p]) for p, _ in rows], filler, "left")
            right = pad([torch.tensor([value(t, True) for t in c], dtype=torch.long) for _, c in rows], filler)
            return torch.cat([left.new_full((2, padding), filler), left, right], 1).to(trainer.accelerator.device)

        def log_probs(forward: Callable[..., Any], padding: int) -> torch.Tensor:
            labels = side_by_side(lambda token, scored: token if scored else IGNORED_LABEL, IGNORED_LABEL, padding)
            ids = side_by_side(lambda token, _: token, trainer._tokenizer.pad_token_id, padding)
            mask = side_by_side(lambda *_: 1, 0, padding)
            with trainer.accelerator.autocast():
                values = forward(model, input_ids=ids, attention_mask=mask, labels=labels, fused_lm_head=True).log_probs
            return values[:, 1 - ids.shape[1] :].to(ids.device)[labels[:, 1:] != IGNORED_LABEL].float()

        modes = {module: module.training for module in model.modules()}
        model.eval()  # without dropout
        try:
            results: list[Any] = [log_probs(self._plain, padding) for padding in (0, PROBE_PADDING)]
            try:
                return [*results, log_probs(self._trimmed_if_plain, PROBE_PADDING)]
            except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError):
                return [*results, None]  # the model needs an input that trimming leaves out
        finally:
            for module, training in modes.items():
                module.training = training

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
        trainer = self._trainer
        width = round_up(max(1, longest - 1), trainer.pad_to_multiple_of)  # no last token is read
        columns = mask.argsort(dim=1, descending=True, stable=True)[:, : width + 1]
        targets = labels.gather(1, columns[:, 1:])
        # Any token can pad but the pad token, at which GPT-2 warns of a missing mask.
        unread = mask.gather(1, columns[:, 1:]) == 0
        input_ids = input_ids.gather(1, columns[:, :-1]).masked_fill(unread, int(trainer._tokenizer.pad_token_id == 0))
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
