"""What ends a response besides the model's end tokens: stop strings and stop tokens.

vLLM calls them `stop` and `stop_token_ids`, and transformers `stop_strings` and `eos_token_id`. Either spelling works
with either. A response that ends at one is finished, though TRL would count it as truncated.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import fmean
from typing import Any

import torch
from transformers import GenerationConfig, StoppingCriteria, StopStringCriteria

from ..errors import InputError

STRING_KEYS = ("stop", "stop_strings")
TOKEN_KEYS = ("stop_token_ids", "eos_token_id")


@dataclass(frozen=True)
class StopRules:
    tokenizer: Any
    end_tokens: frozenset[int]  # those that TRL knows to end a response
    stop_tokens: frozenset[int]  # further ones
    strings: tuple[str, ...]
    skip_special_tokens: bool = False

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], tokenizer: Any, eos_token_ids: Sequence[int]) -> "StopRules":
        """`settings` are the `generation_kwargs` in force."""
        end_tokens = frozenset([*eos_token_ids, tokenizer.pad_token_id])
        stop_tokens = frozenset(_given(settings, TOKEN_KEYS)) - end_tokens
        strings = tuple(_given(settings, STRING_KEYS))
        return cls(tokenizer, end_tokens, stop_tokens, strings, bool(settings.get("skip_special_tokens")))

    @property
    def go_beyond_trl(self) -> bool:
        """Whether a response can end in a way that TRL takes for truncation."""
        return bool(self.stop_tokens or self.strings)

    def has_stop_string(self, ids: Sequence[int]) -> bool:
        if not self.strings:
            return False
        text = self.tokenizer.decode(ids, skip_special_tokens=self.skip_special_tokens)
        return any(string in text for string in self.strings)

    def is_truncated(self, ids: Sequence[int]) -> bool:
        """Whether a length limit ended the response, rather than an end token, a stop token or a stop string."""
        if len(ids) and (ids[-1] in self.end_tokens or ids[-1] in self.stop_tokens):
            return False
        # A token holds at least one byte. One more token is read, since decoding may drop a leading space.
        tail = 1 + max((len(string.encode()) for string in self.strings), default=0)
        return not self.has_stop_string(ids[-tail:])

    def cut(self, ids: list[int]) -> list[int]:
        """The response up to its first stop. `generate` pads after that, and TRL would train on the padding."""
        length = next((place + 1 for place, token in enumerate(ids) if token in self.stop_tokens), len(ids))
        if self.has_stop_string(ids[:length]):
            length = bisect_left(range(length), True, key=lambda count: self.has_stop_string(ids[:count]))
        return ids[:length]

    def stopping_criteria(self, prompt_width: int) -> StoppingCriteria:
        """For `generate`. As in vLLM, a stop string counts only if all of it lies in the response."""
        return _InResponse(_string_criteria(self.tokenizer, self.strings), prompt_width)


class _InResponse(StoppingCriteria):
    def __init__(self, criteria: StoppingCriteria, prompt_width: int) -> None:
        self._criteria = criteria
        self._prompt_width = prompt_width

    def __call__(self, input_ids: torch.Tensor, scores: Any, **kwargs: Any) -> torch.Tensor:
        return self._criteria(input_ids[:, self._prompt_width :], scores, **kwargs)


@lru_cache(maxsize=1)
def _string_criteria(tokenizer: Any, strings: tuple[str, ...]) -> StoppingCriteria:
    """Building one reads the whole vocabulary."""
    return StopStringCriteria(tokenizer, list(strings))


def _given(settings: Mapping[str, Any], keys: Sequence[str]) -> list[Any]:
    """The values under any of `keys`, each of which holds one value or a list."""
    found = [settings[key] for key in keys if settings.get(key) is not None]
    values = [value for entry in found for value in (entry if isinstance(entry, list | tuple) else [entry])]
    return list(dict.fromkeys(values))


def check_stop_settings(settings: Mapping[str, Any]) -> None:
    for key in STRING_KEYS:
        value = settings.get(key)
        strings = [] if value is None else value if isinstance(value, list | tuple) else [value]
        if not all(isinstance(string, str) and string for string in strings):
            raise InputError(
                f"`{key}` in `generation_kwargs` is {value!r:.80}, but must be a string or a list of strings, none "
                "of them empty. In a recipe, put quotes around each."
            )


def translate_for_vllm(settings: dict[str, Any], models_config: GenerationConfig) -> None:
    """Rewrite the `generation_kwargs` that TRL sends to vLLM in vLLM's spelling."""
    strings = _given(settings, STRING_KEYS) or _given(vars(models_config), ["stop_strings"])
    if "eos_token_id" in settings:
        settings["stop_token_ids"] = _given(settings, TOKEN_KEYS)
    for key in ("stop_strings", "eos_token_id"):
        settings.pop(key, None)
    if strings:
        settings["stop"] = strings
        # transformers matches stop strings against special tokens too.
        settings.setdefault("skip_special_tokens", False)
        settings.setdefault("spaces_between_special_tokens", False)


def translate_for_transformers(
    settings: dict[str, Any], config: GenerationConfig, models_config: GenerationConfig
) -> None:
    """Set the stop tokens in TRL's `config`. The stop strings stay in `settings`, for `StopRules` to apply."""
    if strings := _given(settings, STRING_KEYS) or _given(vars(models_config), ["stop_strings"]):
        settings["stop_strings"] = strings
    config.stop_strings = None
    if "stop_token_ids" in settings:
        config.eos_token_id = _given(settings, TOKEN_KEYS)


def truncation_metrics(responses: Sequence[tuple[int, bool]]) -> dict[str, float]:
    """TRL's four metrics that depend on truncation, from each response's length and whether it is truncated."""
    finished = [length for length, is_truncated in responses if not is_truncated] or [0]
    return {
        "completions/clipped_ratio": fmean(is_truncated for _, is_truncated in responses),
        "completions/mean_terminated_length": fmean(finished),
        "completions/min_terminated_length": float(min(finished)),
        "completions/max_terminated_length": float(max(finished)),
    }
