"""One decoding step of a small Llama-like model as bare tensor operations.

With few rows left, most of a step through transformers is Python: decorators, module calls and building the mask.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch.nn.functional import silu
from transformers import Cache, PreTrainedModel

from .kv_cache import AppendingLayer

_MODEL_TYPES = ("llama", "mistral", "qwen2")
MAX_PARAMETERS = 200_000_000  # above this, arithmetic outweighs Python, and a copy of the weights counts


def covers(model: PreTrainedModel, cache: Cache) -> bool:
    """Whether nothing that the lean step passes over has been changed: no adapter, hook, patch or mixed precision."""
    if model.config.model_type not in _MODEL_TYPES or model.config.hidden_act != "silu":
        return False
    if model.num_parameters() > MAX_PARAMETERS:
        return False
    mixed_precision = hasattr(model, "_original_forward") or model.dtype != torch.float32
    if mixed_precision or (model.training and model.config.attention_dropout):
        return False
    called = (model.get_input_embeddings(), getattr(model.base_model, "rotary_emb", None))
    for module in model.modules():
        if module in called or isinstance(module, torch.nn.ModuleList):
            continue
        # TRL sets the model's own `forward`. What that or a patched class does is seen when the first step is checked.
        patched = module is not model and "forward" in vars(module)
        if patched or not type(module).__module__.startswith(("torch.nn.", "transformers.")):
            return False
        if module._forward_hooks or module._forward_pre_hooks:
            return False
    return all(type(layer) is AppendingLayer for layer in cache.layers)


class LeanStep:
    """Holds copies of the weights, joined and laid out so that a layer takes four matrix products."""

    def __init__(self, model: PreTrainedModel) -> None:
        body, width = model.base_model, model.config.hidden_size
        self._embed, self._rotary = body.embed_tokens, body.rotary_emb
        self._size, self._heads = body.layers[0].self_attn.head_dim, model.config.num_attention_heads
        self._floor = model.lm_head.weight.new_tensor(model.config.rms_norm_eps * width).sqrt()
        self._signs = self._floor.new_tensor([-1, 1]).repeat_interleave(self._size // 2)

        def joined(norm: Any, *linears: torch.nn.Linear) -> tuple[torch.Tensor, torch.Tensor]:
            """The bias and the matrix of several layers side by side, with the scale of the norm before them."""
            matrix = torch.cat([part.weight.T for part in linears], dim=1)
            biases: list[Any] = [
                matrix.new_zeros(part.out_features) if part.bias is None else part.bias for part in linears
            ]
            return torch.cat(biases), matrix if norm is None else matrix.mul_(norm.weight[:, None] * width**0.5)

        self._head = joined(body.norm, model.lm_head)
        self._layers = [
            (
                joined(layer.input_layernorm, layer.self_attn.q_proj, layer.self_attn.k_proj, layer.self_attn.v_proj),
                joined(None, layer.self_attn.o_proj),
                joined(layer.post_attention_layernorm, layer.mlp.gate_proj, layer.mlp.up_proj),
                joined(None, layer.mlp.down_proj),
            )
            for layer in body.layers
        ]

    @torch.inference_mode()
    def __call__(
        self, cache: Sequence[AppendingLayer], ids: torch.Tensor, mask: torch.Tensor | None, positions: torch.Tensor
    ) -> torch.Tensor:
        """The next logits, (rows, vocabulary), after the tokens `ids`, (rows, 1), which join the cache."""
        x = self._embed(ids)[:, 0]
        rows, size, shared = len(x), self._size, cache[0].keys.shape[1]
        cos, sin = (part[:, None] for part in self._rotary(x, positions))
        sin = sin * self._signs
        hidden = x.new_zeros(()) if mask is None else mask.repeat_interleave(shared, 0)[:, None].to(x.dtype).log()

        def after_norm(x: torch.Tensor, bias: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
            return torch.addmm(bias, x / torch.linalg.vector_norm(x, dim=1, keepdim=True).hypot_(self._floor), matrix)

        for (qkv, out, gate_up, down), layer in zip(self._layers, cache, strict=True):
            turning, value = after_norm(x, *qkv).view(rows, -1, 1, size).split([self._heads + shared, shared], 1)
            query, key = (turning * cos).addcmul_(turning.roll(size // 2, 3), sin).split([self._heads, shared], 1)
            keys, values = (part.flatten(0, 1) for part in layer.update(key, value))
            # The heads that share a key stand where the positions of a longer query would.
            scores = torch.baddbmm(hidden, query.reshape(len(keys), -1, size), keys.mT, alpha=size**-0.5)
            x = (x + out[0]).addmm_(scores.softmax(2).bmm(values).view(rows, -1), out[1])
            gate, up = after_norm(x, *gate_up).chunk(2, 1)
            x = (x + down[0]).addmm_(silu(gate).mul_(up), down[1])
        return after_norm(x, *self._head)
