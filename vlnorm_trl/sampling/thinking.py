"""Thinking that a chat template opens, which reward functions cannot see in the messages."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

from vlnorm_rewards.extraction import ends_in_think


def still_thinking(
    prompts: Sequence[Any], completion_ids: Sequence[Any], render: Callable[[Any], str], tokenizer: Any
) -> list[bool]:
    """For each response, whether it ends inside such a `<think>`. Its tokens are read, since decoding may drop tags."""
    opened = []
    for prompt, same in groupby(prompts):
        opened += [isinstance(prompt, list) and render(prompt).rstrip().endswith("<think>")] * len(list(same))
    return [
        is_open and ends_in_think(tokenizer.decode(ids), True)
        for is_open, ids in zip(opened, completion_ids, strict=True)
    ]
