"""Which models give the same result on a prefix tree as on rows."""

from collections.abc import Iterator
from typing import Any

import numpy
import torch
from transformers import PreTrainedModel

from ..batches import to_device
from ..rounding import allowed_difference, evaluating, rounding_differently
from .attention import tree_inputs
from .tree import PrefixTree, build_tree

PROBE_PREFIX, PROBE_BRANCH = 8, 12  # tokens
_PLAIN_LAYERS = {"full_attention", "sliding_attention"}


def language_model(model: torch.nn.Module) -> Any:
    """Of the policy or the reference model, under any wrapper."""
    return next(module for module in model.modules() if isinstance(module, PreTrainedModel))


def has_activated_lora(model: torch.nn.Module) -> bool:
    """Such an adapter acts from the last place in a row where its invocation tokens stand."""
    return any(getattr(config, "alora_invocation_tokens", None) for config in _adapters(model))


def rope_limit(model: torch.nn.Module) -> tuple[str, int] | None:
    """The `rope_type` and a length, if the rotary frequencies of a whole batch change once one row is longer."""
    config = language_model(model).config.get_text_config()
    settings = getattr(config, "rope_parameters", None) or {}
    for rope in (settings, *(of_layers for of_layers in settings.values() if isinstance(of_layers, dict))):
        kind = str(rope.get("rope_type"))
        if kind == "longrope":
            return kind, rope.get("original_max_position_embeddings", config.max_position_embeddings)
        if "dynamic" in kind:
            return kind, config.max_position_embeddings
    return None


def declared_obstacle(model: torch.nn.Module) -> str | None:
    """What the model's class, config or adapter says against a tree."""
    inner = language_model(model)
    config = inner.config.get_text_config()
    if other_layers := set(getattr(config, "layer_types", None) or ()) - _PLAIN_LAYERS:
        return f"the model's `{min(other_layers)}` layers"
    if not inner.is_backend_compatible() or getattr(inner, "_is_stateful", False):
        return f"`{type(inner).__name__}`, which mixes tokens in its own way"
    if config._attn_implementation != "sdpa":
        return f"`attn_implementation: {config._attn_implementation}`, in place of `sdpa`"
    if has_activated_lora(model) or any(config.is_prompt_learning for config in _adapters(model)):
        return "an adapter that acts on certain places in a row"
    return None


@torch.no_grad()
def observed_obstacle(model: Any, device: torch.device) -> str | None:
    """What three small forward passes show against a tree. A sharded model needs all ranks for them."""
    vocabulary = language_model(model).config.get_text_config().vocab_size
    rows = numpy.random.default_rng(0).integers(vocabulary // 2, size=(3, PROBE_PREFIX + PROBE_BRANCH))
    rows[:, :PROBE_PREFIX] = rows[0, :PROBE_PREFIX]
    try:
        with evaluating(model):
            if _mixes_outside_attention(model, rows[0], device):
                return "a layer that mixes tokens outside attention, such as a convolution"
            return None if _agrees_with_rows(model, rows, device) else "a model that gives other results on a tree"
    except (AttributeError, IndexError, KeyError, NotImplementedError, RuntimeError, TypeError, ValueError):
        return "a model that handles its attention mask in its own way"


def _mixes_outside_attention(model: Any, tokens: Any, device: torch.device) -> bool:
    """Each token attends only to itself, and one is NaN. That reaches another through any weight, even one of 0.

    So this needs no tolerance. A comparison of outputs would miss a weak convolution.
    """
    places, poisoned = numpy.arange(len(tokens)), len(tokens) // 2
    apart = PrefixTree(tokens, positions=0 * places, ends=places + 1, paths=list(places[:, None]))

    def poison(module: torch.nn.Module, args: Any, embeddings: torch.Tensor) -> torch.Tensor:
        embeddings = embeddings.clone()
        embeddings[:, poisoned] = torch.nan
        return embeddings

    with model.get_input_embeddings().register_forward_hook(poison), tree_inputs(apart, device, block_size=1) as inputs:
        is_nan = model(**inputs, use_cache=False).logits[0].isnan().any(1).tolist()
    return any(is_nan[:poisoned] + is_nan[poisoned + 1 :])


def _agrees_with_rows(model: Any, rows: Any, device: torch.device) -> bool:
    """This finds a model that takes a token's position from its place in the sequence."""
    twice = to_device(numpy.concatenate([rows, rows]), device)
    with rounding_differently(model, first_row=len(rows)):
        logits = model(input_ids=twice, attention_mask=torch.ones_like(twice), use_cache=False).logits
    plain, rounded = logits.float().log_softmax(-1).chunk(2)
    tree = build_tree(rows)
    with tree_inputs(tree, device) as inputs:
        logits = model(**inputs, use_cache=False).logits[0]
    shared = logits[to_device(numpy.stack(tree.paths), logits.device)].float().log_softmax(-1)
    error, rounding = (float((other - plain).abs().nanmean()) for other in (shared, rounded))
    return error <= allowed_difference(rounding)


def _adapters(model: torch.nn.Module) -> Iterator[Any]:
    yield from getattr(language_model(model), "peft_config", {}).values()
    yield from getattr(model, "peft_config", {}).values()
