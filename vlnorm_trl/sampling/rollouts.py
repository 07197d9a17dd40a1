"""A scored response."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..batches import Row


class Generated(NamedTuple):
    """One response's entries of what TRL's `_generate` returns. An entry that does not apply is `None`.

    Args:
        prompt_ids (`list[int]`):
            The prompt's tokens.
        completion_ids (`list[int]`):
            The response's tokens, with its end token and any tool output.
        tool_mask (`list[int]`):
            1 for a token of the model and 0 for one of a tool or an environment.
        completion (`str` or `list[dict]`):
            The response as the reward functions got it: text, or messages for a conversational prompt.
        logprobs (`list[float]`):
            The sampler's log-probability of each token. Only vLLM and a `rollout_func` give them.
        sampling_mask (`list[list[int]]`):
            The tokens that top-k or top-p left at each place, where TRL's correction needs them.
        extra_fields (`None`):
            Always `None`. What a `rollout_func` adds is in the rollout's `row`.
        images (`list`):
            The prompt's images, and then those that tools returned.
    """

    prompt_ids: Any
    completion_ids: Any
    tool_mask: Any
    completion: Any
    logprobs: Any
    sampling_mask: Any
    extra_fields: Any
    images: Any

    @property
    def tool_images(self) -> None:
        """Always `None`, since TRL puts them into `images`."""


@dataclass
class Rollout:
    """One response with its rewards, as `VLNormGRPOTrainer.sample_and_score` returns it.

    Args:
        row (`dict`):
            The data set's row, with any fields that a `rollout_func` added.
        generated (`Generated`):
            The tokens and the text: `prompt_ids`, `completion_ids`, `completion`, `logprobs` and `tool_mask`.
        rewards (`list[float]`):
            One reward for each reward function, before `reward_weights`. It is NaN where a function returned `None`.
        logged_columns (`dict`):
            What the reward functions logged for this response through `log_extra`.
        is_truncated (`bool`, *optional*, defaults to `False`):
            Whether a length limit ended the response. One that ends at a stop string is not truncated.
        is_as_sampled (`bool`, *optional*, defaults to `False`):
            Whether the tokens are those that the trainer's sampler returned, with none added by a tool or an override.

    Example:

    ```python
    >>> rollout = trainer.sample_and_score([puzzles[0]] * 8)[0]
    >>> rollout.row["target"], len(rollout.rewards)
    (58, 1)

    ```
    """

    row: Row
    generated: Generated
    rewards: list[float]
    logged_columns: Row
    is_truncated: bool = False
    is_as_sampled: bool = False

    @property
    def length(self) -> int:
        """The number of tokens that the model wrote. Tool output is left out."""
        return model_tokens(self.generated.completion_ids, self.generated.tool_mask)


def model_tokens(completion_ids: Sequence[int], tool_mask: Sequence[int] | None) -> int:
    return len(completion_ids) if tool_mask is None else int(sum(tool_mask))


def distinct_names(names: Sequence[str]) -> list[str]:
    """The second `reward` becomes `reward_2`."""
    counts = [names[: place + 1].count(name) for place, name in enumerate(names)]
    return [name if count == 1 else f"{name}_{count}" for name, count in zip(names, counts, strict=True)]
