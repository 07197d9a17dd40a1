"""Reaching a model's weights and outputs without gathering its shards."""

from contextlib import suppress
from typing import Any

import torch
from torch.distributed.tensor import DTensor

# Ordinary text, since some models overflow only on real tokens.
PROBE_TEXT = "Tom has 12 apples and gives away 5. How many are left? He has 12 - 5 = 7."
PROBE_TOKENS = 24


def local_shard(parameter: Any) -> torch.Tensor:
    """What this rank holds of a parameter. Under ZeRO-3 and FSDP2, the main rank holds its first entries."""
    if isinstance(parameter, DTensor):
        return parameter.to_local().detach()
    return getattr(parameter, "ds_tensor", parameter).detach()


def probe_ids(tokenizer: Any) -> list[int]:
    """A vocabulary that cannot spell the text, such as the four letters of RNA, gives its own first tokens."""
    ids = []
    with suppress(Exception):  # the library `tokenizers` raises nothing narrower
        ids = list(tokenizer(PROBE_TEXT)["input_ids"][:PROBE_TOKENS])
    return ids if len(ids) > PROBE_TOKENS // 2 else [token % len(tokenizer) for token in range(PROBE_TOKENS)]


@torch.no_grad()
def logits_of(model: Any, rows: list[list[int]]) -> torch.Tensor:
    """On the host, in float32. The rows are equally long."""
    device = model.get_input_embeddings().weight.device
    ids = torch.tensor(rows, device="cpu" if device.type == "meta" else device)
    return model(input_ids=ids, attention_mask=torch.ones_like(ids), use_cache=False).logits.float().cpu()
