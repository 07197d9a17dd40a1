"""One decoding step of a Llama-like model as bare tensor operations.

With few rows left, most of a step through transformers is Python: decorators, module calls and building the mask.
"""

import torch
from torch.nn.functional import linear, rms_norm, scaled_dot_product_attention, silu
from transformers import Cache, PreTrainedModel

from .kv_cache import AppendingLayer
from .ownership import replaced_method

_MODEL_TYPES = ("llama", "mistral", "qwen2")


def covers(model: PreTrainedModel, cache: Cache) -> bool:
    """Whether nothing that the lean step passes over has been changed: no adapter, hook, patch or mixed precision."""
    if model.config.model_type not in _MODEL_TYPES or model.config.hidden_act != "silu":
        return False
    if hasattr(model, "_original_forward") or (model.training and model.config.attention_dropout):
        return False
    called = (model.get_input_embeddings(), getattr(model.base_model, "rotary_emb", None))
    for module in model.modules():
        if module in called or isinstance(module, torch.nn.ModuleList):
            continue
        # TRL sets the model's own `forward`. What that does is seen when the first step is checked.
        patched = module is not model and replaced_method(module, ["forward"], type(module).__mro__)
        if patched or module._forward_hooks or module._forward_pre_hooks:
            return False
    return all(type(layer) is AppendingLayer for layer in cache.layers)


class LeanStep:
    def __init__(self, model: PreTrainedModel, cache: Cache) -> None:
        body = model.base_model
        self._embed, self._rotary, self._cache = body.embed_tokens, body.rotary_emb, cache.layers
        self._epsilon, self._head_size = model.config.rms_norm_eps, body.layers[0].self_attn.head_dim
        self._final = body.norm.weight, model.lm_head.weight, model.lm_head.bias
        self._layers = []
        for layer in body.layers:
            attention, mlp = layer.self_attn, layer.mlp
            linears = (attention.q_proj, attention.k_proj, attention.v_proj, attention.o_proj)
            linears += (mlp.gate_proj, mlp.up_proj, mlp.down_proj)  # type: ignore[assignment]
            norms = layer.input_layernorm.weight, layer.post_attention_layernorm.weight
            self._layers.append((*norms, *((part.weight, part.bias) for part in linears)))
        half = self._head_size // 2
        self._signs = model.lm_head.weight.new_tensor([-1] * half + [1] * half)

    @torch.inference_mode()
    def __call__(self, ids: torch.Tensor, mask: torch.Tensor | None, positions: torch.Tensor) -> torch.Tensor:
        """The next logits, (rows, vocabulary), after the tokens `ids`, (rows, 1), which join the cache."""
        x = self._embed(ids)[:, 0]
        rows, width, size, epsilon = len(x), x.shape[1:], self._head_size, self._epsilon
        cos, sin = (part[:, None] for part in self._rotary(x, positions))
        sin = sin * self._signs
        bias = None if mask is None else mask[:, None, None].to(x.dtype).log()

        def rotated(heads: torch.Tensor) -> torch.Tensor:
            return torch.addcmul(heads * cos, heads.roll(size // 2, -1), sin)

        for (first_norm, second_norm, q, k, v, o, gate, up, down), cache in zip(self._layers, self._cache, strict=True):
            h = rms_norm(x, width, first_norm, epsilon)
            keys, values = cache.update(
                rotated(linear(h, *k).view(rows, -1, 1, size)), linear(h, *v).view(rows, -1, 1, size)
            )
            # The heads that share a key stand where the positions of a longer query would.
            queries = rotated(linear(h, *q).view(rows, keys.shape[1], -1, size))
            x = x + linear(scaled_dot_product_attention(queries, keys, values, bias).reshape(rows, -1), *o)
            h = rms_norm(x, width, second_norm, epsilon)
            x = x + linear(silu(linear(h, *gate)) * linear(h, *up), *down)
        norm, *head = self._final
        return linear(rms_norm(x, width, norm, epsilon), *head).float()
