"""The one way into TRL's `_generate_and_score_completions`.

That method samples, runs the model, scores and computes advantages, and has no hook between those stages. So its
calls of `_generate` and `_calculate_rewards` are caught. Each patch is gone before the real method runs, so a reward,
a `rollout_func` or an override sees the real trainer.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from trl import GRPOTrainer

from .patching import Wrapper, next_call, shadowed


@contextmanager
def intercept(
    trainer: GRPOTrainer,
    on_generate: Wrapper,
    on_rewards: Wrapper,
    skip_logps: bool,
    has_own_stops: bool,
    is_trls: bool,
) -> Iterator[bool]:
    """Send the block's `_generate` through `on_generate`, and its `_calculate_rewards` through `on_rewards`.

    Between the two, TRL pads the batch, masks truncated responses and runs the model on it. With `skip_logps`, it gets
    zeros in place of that forward pass.

    With `has_own_stops`, TRL masks nothing, since it would also mask the responses that ended at a stop string. The
    yielded value says whether the caller must mask the truncated ones in its place.

    `is_trls` says that the block runs TRL's own method, so that both calls must come.
    """
    skip_truncation_mask = has_own_stops and trainer.mask_truncated_completions
    in_between: dict[str, Any] = {}
    if skip_logps:
        in_between["_get_per_token_logps_and_entropies"] = _zero_logps
    if skip_truncation_mask:
        in_between["mask_truncated_completions"] = False

    def generate(real_generate: Any, *args: Any, **kwargs: Any) -> Any:
        output = on_generate(real_generate, *args, **kwargs)
        restore = stack.enter_context(shadowed(trainer, **in_between))
        stack.enter_context(next_call(trainer, "_calculate_rewards", on_rewards, is_trls, before=restore))
        return output

    with ExitStack() as stack:
        stack.enter_context(next_call(trainer, "_generate", generate, is_trls))
        yield skip_truncation_mask


def _zero_logps(model: Any, input_ids: torch.Tensor, attention_mask: Any, logits_to_keep: int, **kwargs: Any) -> Any:
    return torch.zeros(len(input_ids), logits_to_keep, device=input_ids.device), None, None
