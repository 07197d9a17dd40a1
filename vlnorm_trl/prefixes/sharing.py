"""The trainer's part that says whether a forward pass shares prefixes, and counts what that saves."""

from collections.abc import Sequence
from typing import Any

import torch

from ..config import VLNormGRPOConfig
from . import models
from .tree import Cost, Ints, PrefixTree, build_tree, cost_of, in_tree_order


class PrefixSharing:
    """`obstacle` says why no forward pass shares prefixes, or is `None`."""

    def __init__(self, model: Any, args: VLNormGRPOConfig, is_vlm: bool) -> None:
        self._model_width = getattr(model.config.get_text_config(), "hidden_size", 0)
        self._has_probed = False
        self._tokens = self._saved_tokens = 0
        against = {
            "`share_prefixes: false`": not args.share_prefixes,
            "the vision-language model": is_vlm,
            "`torch_compile`": args.torch_compile,
            "`neftune_noise_alpha`, whose noise depends on a sequence's length": args.neftune_noise_alpha,
        }
        self.obstacle = next(filter(against.get, against), None) or models.declared_obstacle(model)

    def probe(self, model: torch.nn.Module, device: torch.device) -> None:
        """Call this before `tree_of`. Later calls do nothing. A sharded model needs all ranks for it."""
        if not (self._has_probed or self.obstacle):
            self.obstacle = models.observed_obstacle(model, device)
        self._has_probed = True

    def cost(self, rows: int, longest: int, nodes: int) -> Cost:
        return cost_of(rows, longest, rows * longest if self.obstacle else nodes, self._model_width)

    def cost_of_rows(self, rows: Sequence[Ints]) -> Cost:
        lengths = list(map(len, rows))
        return self.cost(len(rows), max(lengths), sum(lengths) - sum(in_tree_order(rows)[1]))

    def tree_of(self, rows: Sequence[Ints]) -> PrefixTree | None:
        """The rows' tree, or `None` where it would be wrong or would not pay."""
        return build_tree(rows) if self.cost_of_rows(rows).is_tree else None

    def count(self, tokens: int, computed: int) -> None:
        """Note a forward pass, which has computed so many of its rows' tokens."""
        self._tokens += tokens
        self._saved_tokens += tokens - computed

    def take_counts(self) -> tuple[int, int]:
        """The tokens that were saved since the last call, and all tokens."""
        counts = self._saved_tokens, self._tokens
        self._tokens = self._saved_tokens = 0
        return counts
