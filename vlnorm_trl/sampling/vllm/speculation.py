"""Which of vLLM's speculative decoding settings keep the sampling distribution exact."""

from collections.abc import Mapping
from typing import Any

from ...errors import InputError

# These draft tokens from earlier text, so there is no second model whose weights would go stale.
DRAFT_FREE_METHODS = ("ngram", "ngram_gpu", "suffix")
# vLLM's short names for three keys of `speculative_config`.
_ALIASES = {"spec_method": "method", "spec_model": "model", "spec_tokens": "num_speculative_tokens"}
# These choose what is drafted and how much. They cannot change what is accepted.
_DRAFTING_KEYS = ("method", "num_speculative_tokens", "prompt_lookup_", "suffix_decoding_", "enforce_eager")


def speculative_config(engine_kwargs: Any) -> dict[str, Any]:
    """The `speculative_config` that vLLM will see, under whichever names it was given. Empty without speculation."""
    engine_kwargs = engine_kwargs or {}
    config = engine_kwargs.get("speculative_config") or {}
    if not isinstance(config, Mapping):
        raise InputError("`speculative_config` must be a mapping, like {method: ngram, num_speculative_tokens: 4}.")
    config = {str(key).replace("-", "_"): value for key, value in config.items() if value is not None}
    for alias, key in _ALIASES.items():
        if engine_kwargs.get(alias) is not None:
            if key in config:
                raise InputError(f"`{alias}` and `{key}` of `speculative_config` are the same setting. Give only one.")
            config[key] = engine_kwargs[alias]
    return config


def check_speculation(engine_kwargs: Any) -> None:
    config = speculative_config(engine_kwargs)
    if not config:
        return
    if "model" in config or config.get("method") not in DRAFT_FREE_METHODS:
        raise InputError(
            "`vllm_engine_kwargs` may only speculate without a draft model, which would not follow the trained "
            f"weights. Set `method` to one of {', '.join(DRAFT_FREE_METHODS)}, and give no `model` or `spec_model`."
        )
    for key, value in config.items():
        is_exact = key.startswith(_DRAFTING_KEYS) or (key, value) == ("rejection_sample_method", "standard")
        if not is_exact:
            raise InputError(
                f"`speculative_config` cannot set `{key}` to {value!r:.40}: drafts must be verified exactly, or the "
                "responses would not come from the policy. Only `rejection_sample_method: standard` does that."
            )
