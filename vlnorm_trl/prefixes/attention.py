"""Attention over a prefix tree, with transformers' own SDPA function. A node sees those before it in its rows.

One mask over all nodes would grow with the square of their number. So the nodes are cut into blocks, each about as long
as the longest row. A block attends to its own nodes and to those that lead up to it. All blocks go through one call.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy
import torch

from ..batches import round_up, to_device
from ..trl_internals.attention import masks_made_by, wrap_sdpa
from .tree import PrefixTree

MASK_ALIGNMENT = 16  # or CUDA's kernel pads a copy of the mask in every layer


class BlockMask(NamedTuple):
    """The layers get this as their attention mask. So it reaches them again when checkpointing reruns them."""

    keys: torch.Tensor  # (blocks, keys): the nodes that each block attends to
    bias: torch.Tensor  # (blocks, 1, nodes of a block, keys): 0 where a node sees a key


@contextmanager
def tree_inputs(
    tree: PrefixTree, device: torch.device, multiple: int | None = None, block_size: int | None = None
) -> Iterator[dict[str, torch.Tensor]]:
    """Yields the inputs for one call of the model inside the block. Place n of its output is the tree's node n."""
    nodes = len(tree.tokens)
    blocks = -(-nodes // block_size) if block_size else nodes // max(map(len, tree.paths))
    size = round_up(-(-nodes // blocks), multiple)
    numbers = numpy.arange(blocks * size)
    # What fills the last block stands outside all rows, and sees only itself.
    tokens, positions = (numpy.pad(values, (0, len(numbers) - nodes)) for values in (tree.tokens, tree.positions))
    ends = numpy.concatenate([tree.ends, numbers[nodes:] + 1])

    of_blocks = [numpy.flatnonzero(ends[: start + size] > start) for start in numbers[::size]]
    keys, key_ends = numpy.zeros((2, blocks, round_up(max(map(len, of_blocks)), MASK_ALIGNMENT)), dtype=numpy.int64)
    for block, of_block in enumerate(of_blocks):
        keys[block, : len(of_block)], key_ends[block, : len(of_block)] = of_block, ends[of_block]

    input_ids, position_ids = to_device(numpy.stack([tokens, positions]), device)[:, None]
    keys_on_device, ends_on_device = to_device(numpy.stack([keys, key_ends]), device)
    masks_made = 0

    def make_mask(mask_function: Callable[..., Any], dtype: torch.dtype, **options: Any) -> BlockMask:
        nonlocal masks_made
        if options.get("use_vmap"):
            raise NotImplementedError("The model adds a rule of its own to the attention mask.")
        masks_made += 1
        return _block_mask(keys_on_device, ends_on_device, position_ids[0], mask_function, dtype)

    wrap_sdpa(_attend)
    with masks_made_by(make_mask):
        # Without an attention mask, transformers would take each jump in the positions for a new sequence.
        yield {"input_ids": input_ids, "position_ids": position_ids, "attention_mask": torch.ones_like(input_ids)}
    if not masks_made:
        raise NotImplementedError("The model makes its attention mask in its own way.")


def _block_mask(
    keys: torch.Tensor, ends: torch.Tensor, positions: torch.Tensor, models_rule: Callable[..., Any], dtype: torch.dtype
) -> BlockMask:
    """`models_rule` says which positions see each other in a row. That is where a sliding window comes from."""
    queries_BQ1 = torch.arange(len(positions), device=keys.device).view(len(keys), -1, 1)
    keys_B1K, first = keys[:, None], keys.new_zeros(1, 1, 1)
    sees = (keys_B1K <= queries_BQ1) & (queries_BQ1 < ends[:, None])
    sees &= models_rule(first, first, positions[queries_BQ1], positions[keys_B1K])
    if torch.amp.is_autocast_available(keys.device.type) and torch.is_autocast_enabled(keys.device.type):
        dtype = torch.get_autocast_dtype(keys.device.type)  # in any other type, each layer would keep its own copy
    return BlockMask(keys, torch.zeros_like(sees, dtype=dtype).masked_fill_(~sees, -torch.inf)[:, None])


def _attend(sdpa: Callable[..., Any], module: Any, query: Any, key: Any, value: Any, *args: Any, **options: Any) -> Any:
    """`query`, `key` and `value` are (1, heads, nodes, head size). Any other mask than ours is passed on."""
    mask = args[0] if args else options.get("attention_mask")
    if not isinstance(mask, BlockMask):
        return sdpa(module, query, key, value, *args, **options)

    def in_blocks(states: torch.Tensor, nodes: torch.Tensor | None = None) -> torch.Tensor:
        by_node = states[0].transpose(0, 1)
        by_node = by_node if nodes is None else by_node.index_select(0, nodes.flatten())
        return by_node.unflatten(0, (len(mask.keys), -1)).transpose(1, 2)

    options.pop("attention_mask", None)
    key, value = in_blocks(key, mask.keys), in_blocks(value, mask.keys)
    output, _ = sdpa(module, in_blocks(query), key, value, mask.bias, *args[1:], **options)
    return output.flatten(0, 1)[None], None
