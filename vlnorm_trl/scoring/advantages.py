"""From the rewards of a generation batch to the advantages that are trained on."""

from typing import Any

import torch
from accelerate.utils import gather_object
from torch.nn.utils.rnn import pad_sequence

from ..batches import Batch, loss_mask
from ..errors import InputError
from ..scores import uniform_groups


def has_no_signal(rewards: torch.Tensor, weights: torch.Tensor, group_size: int, are_summed: bool) -> torch.Tensor:
    """For each response, whether its group's rewards are equal to within rounding. TRL asks for exact equality."""
    by_group = (rewards * weights).view(-1, group_size, rewards.shape[1])
    return uniform_groups(by_group, are_summed).repeat_interleave(group_size)


def gather_advantages(batch: Batch) -> torch.Tensor:
    """Those of all ranks, as (N,), or as (N, T) with 0 on tokens without loss if any rank has one for each token."""
    advantages, mask = batch["advantages"].detach(), loss_mask(batch)
    if not any(gather_object([advantages.ndim == 2])):
        return torch.cat(gather_object([advantages.cpu()])).to(advantages.device)
    per_token = advantages.view(len(mask), -1) * mask
    rows = [row for of_rank in gather_object([per_token.cpu()]) for row in of_rank]
    return pad_sequence(rows, batch_first=True).to(advantages.device)


def checked_advantages(returned: Any, rewards: torch.Tensor) -> torch.Tensor:
    """What `response_advantages` returned for these rewards."""
    wanted = f"`response_advantages` must return {len(rewards)} finite advantages, one for each response"
    try:
        advantages = torch.as_tensor(returned, dtype=torch.float32, device=rewards.device).detach()
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{wanted}, but returned {returned!r:.60}.") from error
    if advantages.shape != rewards.shape[:1]:
        raise InputError(f"{wanted}, but their shape is {tuple(advantages.shape)}.")
    if not advantages.isfinite().all():
        raise InputError(f"{wanted}, but some are not finite. A reward is NaN where its function returned `None`.")
    return advantages
