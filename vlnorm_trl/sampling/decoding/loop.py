"""A decoding loop for `generate(custom_generate=...)` that reads each prompt once and retires finished rows.

`generate` still builds the logits processors and stopping rules, so every sampling option means what it did.
"""

from collections.abc import Iterable
from typing import Any

import numpy
import torch
import transformers
from transformers.cache_utils import DynamicCache, DynamicLayer, DynamicSlidingWindowLayer

from ... import stages
from ...batches import to_device
from ...prefixes.attention import tree_inputs
from ...prefixes.models import has_activated_lora
from ...prefixes.sharing import PrefixSharing
from ...prefixes.tree import Ints, PrefixTree
from ...trl_internals.ownership import replaced_method
from ...trl_internals.versions import CACHE_KEYWORDS
from .kv_cache import AppendingLayer
from .lean_layers import lean_layers

# Retiring rows copies the cache, so it waits until this share of the batch has finished.
RETIRE_SHARE = 1 / 8
# Asking how many rows are unfinished stalls the device, so it is done only every so many tokens.
TOKENS_BETWEEN_CHECKS = 2

# Rows may leave the batch under these: they keep no state for a row, but for what `_keep_rows` moves.
_COVERED_PROCESSORS = (
    "EpsilonLogitsWarper", "EtaLogitsWarper", "ExponentialDecayLengthPenalty", "ForcedBOSTokenLogitsProcessor",
    "ForcedEOSTokenLogitsProcessor", "InfNanRemoveLogitsProcessor", "LogitNormalization", "MinLengthLogitsProcessor",
    "MinNewTokensLengthLogitsProcessor", "MinPLogitsWarper", "NoBadWordsLogitsProcessor",
    "NoRepeatNGramLogitsProcessor", "RepetitionPenaltyLogitsProcessor", "SequenceBiasLogitsProcessor",
    "SuppressTokensAtBeginLogitsProcessor", "SuppressTokensLogitsProcessor", "TemperatureLogitsWarper",
    "TopHLogitsWarper", "TopKLogitsWarper", "TopPLogitsWarper", "TypicalLogitsWarper",
)  # fmt: skip
_KNOWN_INPUTS = {"attention_mask", "position_ids", *CACHE_KEYWORDS, "use_cache", "logits_to_keep"}
# `generate` calls these for every token, and this loop does not.
_BYPASSED = ("prepare_inputs_for_generation", "_update_model_kwargs_for_generation", "_prefill", "_sample")


class NotCovered(Exception):
    """The loop does not cover this model or option. Raised before anything is computed or drawn."""


def decode(
    model: transformers.PreTrainedModel,
    input_ids: torch.Tensor,
    logits_processor: transformers.LogitsProcessorList,
    stopping_criteria: transformers.StoppingCriteriaList,
    generation_config: transformers.GenerationConfig,
    retire_finished_rows: bool = True,
    share_prefill: bool = True,
    sharing: PrefixSharing | None = None,
    **model_kwargs: Any,
) -> torch.Tensor:
    """Prompts and completions, padded after each row's end, as `generate` returns them.

    With `share_prefill`, equal prompts are read once. With `sharing` too, so is what different prompts begin with.
    """
    cache: Any = next((model_kwargs[key] for key in CACHE_KEYWORDS if key in model_kwargs), None)
    _check_covered(model, cache, logits_processor, generation_config, model_kwargs)
    cache.layers = [AppendingLayer() if type(layer) is DynamicLayer else layer for layer in cache.layers]
    fixed = {key: value for key, value in model_kwargs.items() if key not in ("attention_mask", "position_ids")}
    mask, positions = model_kwargs.get("attention_mask"), model_kwargs["position_ids"].expand_as(input_ids)

    def next_logits(ids: torch.Tensor, mask: torch.Tensor | None, positions: torch.Tensor) -> torch.Tensor:
        return model(input_ids=ids, attention_mask=mask, position_ids=positions, **fixed).logits[:, -1].float()

    if share_prefill and sharing:
        sharing.probe(model, input_ids.device)
    with lean_layers(model):
        if share_prefill:
            first, owner, tree = _distinct_prompts(input_ids, mask, positions, sharing)
            if tree:
                logits = _read_tree(model, tree, owner, input_ids, fixed)
            else:
                first_rows, owners = to_device(first, input_ids.device), to_device(owner, input_ids.device)
                mask_of_first = None if mask is None else mask[first_rows]
                logits = next_logits(input_ids[first_rows], mask_of_first, positions[first_rows])[owners]
                _keep_rows(cache, [], owners)
        else:
            logits = next_logits(input_ids, mask, positions)

        pad_id = generation_config.pad_token_id or 0
        output = input_ids.new_full((len(input_ids), generation_config.max_length), pad_id)
        rows = torch.arange(len(input_ids), device=input_ids.device)
        running = torch.ones_like(rows, dtype=torch.bool)
        sequences, positions = input_ids, positions[:, -1:]
        longest = rows.new_full((), input_ids.shape[1])
        while True:
            scores = logits_processor(sequences, logits.to(sequences.device))
            tokens = scores.softmax(-1).multinomial(1)[:, 0] if generation_config.do_sample else scores.argmax(-1)
            sequences = torch.cat([sequences, torch.where(running, tokens, pad_id)[:, None]], dim=1)
            longest += running.any()
            running = running & ~stopping_criteria(sequences, None)
            if (generation_config.max_length - sequences.shape[1]) % TOKENS_BETWEEN_CHECKS == 0:
                unfinished, width = torch.stack([running.sum(), longest]).tolist()
                position = f"token {width - input_ids.shape[1]} of at most {output.shape[1] - input_ids.shape[1]}"
                stages.note_finished(len(input_ids) - unfinished, len(input_ids), position)
                retires = retire_finished_rows and unfinished <= (1 - RETIRE_SHARE) * len(rows)
                if retires or not unfinished:
                    output[rows, : sequences.shape[1]] = sequences
                if not unfinished:
                    return output[:, :width]
                if retires:
                    kept = running.nonzero_static(size=unfinished).squeeze(1)
                    _keep_rows(cache, logits_processor, kept)
                    rows, sequences, positions, running = rows[kept], sequences[kept], positions[kept], running[kept]
                    mask = None if mask is None else mask[kept]
            positions = positions + 1
            mask = None if mask is None else torch.nn.functional.pad(mask, (0, 1), value=1)
            logits = next_logits(sequences[:, -1:], mask, positions)


def _keep_rows(cache: DynamicCache, processors: Iterable[Any], kept: torch.Tensor) -> None:
    """Layers may lie on several devices, and the repetition penalty holds each row's count of padding tokens."""
    for layer in cache.layers:
        if layer.is_initialized:
            layer.batch_select_indices(kept.to(layer.keys.device))
    for processor in processors:
        if isinstance(counts := getattr(processor, "prompt_ignore_length", None), torch.Tensor):
            processor.prompt_ignore_length = counts[kept.to(counts.device)]


def _distinct_prompts(
    input_ids: torch.Tensor, mask: torch.Tensor | None, positions: torch.Tensor, sharing: PrefixSharing | None
) -> tuple[Ints, Ints, PrefixTree | None]:
    """Where each run of equal rows starts, the run that each row is in, and the runs' tree if that pays."""
    mask = torch.ones_like(input_ids) if mask is None else mask.long()
    facts = torch.stack([input_ids, mask, positions], dim=1).cpu().numpy()  # one read, since each stalls a GPU
    starts = numpy.concatenate([[True], (facts[1:] != facts[:-1]).any((1, 2))])
    tree = None
    if sharing:
        ids, has_token = facts[starts, 0], facts[starts, 1] != 0
        is_left_padded = has_token[:, -1].all() and (has_token[:, 1:] >= has_token[:, :-1]).all()
        if is_left_padded:
            tree = sharing.tree_of([row[kept] for row, kept in zip(ids, has_token, strict=True)])
        sharing.count(int(facts[:, 1].sum()), computed=len(tree.tokens) if tree else int(has_token.sum()))
    return numpy.flatnonzero(starts), starts.cumsum() - 1, tree


def _read_tree(
    model: transformers.PreTrainedModel, tree: PrefixTree, owner: Ints, input_ids: torch.Tensor, fixed: dict[str, Any]
) -> torch.Tensor:
    """Fill the cache in `fixed` as if the model had read the padded rows. Returns each row's next logits."""
    width = input_ids.shape[1]
    nodes = numpy.stack([numpy.pad(path, (width - len(path), 0)) for path in tree.paths])  # padding is masked anyway
    owners, nodes_of_rows = to_device(owner, input_ids.device), to_device(nodes[owner], input_ids.device)
    # A list, since Accelerate would move a tensor to the model's first device, and the last layer may lie on another.
    last_nodes = nodes[:, -1].tolist()
    keyword = next(key for key in CACHE_KEYWORDS if key in fixed)
    of_tree = DynamicCache()  # without a sliding window, which would drop the first nodes
    with tree_inputs(tree, input_ids.device) as inputs:
        if "logits_to_keep" in fixed:
            logits = model(**inputs, **fixed | {keyword: of_tree, "logits_to_keep": last_nodes}).logits[0]
        else:
            logits = model(**inputs, **fixed | {keyword: of_tree}).logits[0, last_nodes]
    for source, layer in zip(of_tree.layers, fixed[keyword].layers, strict=False):
        places = nodes_of_rows.to(source.keys.device)
        layer.update(*(states[0][:, places].transpose(0, 1) for states in (source.keys, source.values)))
    return logits.to(input_ids.device)[owners].float()


def _check_covered(
    model: transformers.PreTrainedModel,
    cache: Any,
    processors: transformers.LogitsProcessorList,
    config: transformers.GenerationConfig,
    model_kwargs: dict[str, Any],
) -> None:
    positions = model_kwargs.get("position_ids")
    if name := replaced_method(model, _BYPASSED, [transformers.GenerationMixin]):
        raise NotCovered(f"a model with its own `{name}`")
    if has_activated_lora(model):
        raise NotCovered("an activated LoRA")
    if (mode := config.get_generation_mode().value) not in ("sample", "greedy_search"):
        raise NotCovered(f"the decoding mode {mode}")
    if config.return_dict_in_generate or config.prefill_chunk_size or not config.use_cache:
        raise NotCovered("return_dict_in_generate, prefill_chunk_size or use_cache=False")
    if unknown := [type(p).__name__ for p in processors if type(p).__name__ not in _COVERED_PROCESSORS]:
        raise NotCovered(unknown[0])
    if unknown := sorted(model_kwargs.keys() - _KNOWN_INPUTS):
        raise NotCovered(f"the model input {unknown[0]}")
    if positions is None or positions.ndim != 2:
        raise NotCovered("a model without plain position ids")
    if cache is None or type(cache) is not DynamicCache or cache.offloading or not cache.layers:
        raise NotCovered("this kind of cache")
    if any(type(layer) not in (DynamicLayer, DynamicSlidingWindowLayer) for layer in cache.layers):
        raise NotCovered("this model's cache layers")
