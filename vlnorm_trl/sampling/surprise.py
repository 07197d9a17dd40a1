"""Notice a sampler that does not draw from the policy, such as a vLLM with stale weights.

A token's surprise is −log p. For tokens that the policy really drew, the mean surprise equals the mean entropy. The
loss computes both, so their difference costs nothing. docs/vllm.md has the measurements behind the limits here.
"""

import math
from collections import deque
from collections.abc import Iterable
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object

from ..config import VLNormGRPOConfig
from ..errors import RunError
from ..ranks import Ranks

METRIC = "sampling/surprise_gap"
CAUSES = (
    "Likely causes: vLLM has stale weights, samples at another `temperature` than the trainer scores with, or "
    "speculates wrongly."
)

# A gap must exceed the sum of three allowances.
STANDARD_ERRORS = 5  # for chance. A run is judged thousands of times, and must never be blamed wrongly
ROUNDING_PER_TOKEN = 0.01  # for a sampler and a trainer that round differently
# Groups are trained on because their rewards vary. Where most are dropped, that favours those with a rare token.
SELECTION_PER_GROUP = 8.0
# A token counts at most this much towards the noise, so that a few impossible tokens cannot hide their own gap.
LARGEST_NOISE_PER_TOKEN = 5.0
REMEMBERED_STEPS = 32

_FILTERS = ("top_k", "top_p", "min_p")
# These change where a response ends or how it is returned, or are meant to be checked.
KEEP_THE_DISTRIBUTION = {
    *("max_tokens", "max_new_tokens", "stop", "stop_strings", "stop_token_ids", "eos_token_id", "ignore_eos"),
    *("detokenize", "logprobs", "include_stop_str_in_output", "skip_special_tokens", "spaces_between_special_tokens"),
    *("seed", "temperature", "use_cache", "pad_token_id"),
}


class Tally(NamedTuple):
    """Sums over tokens of `surprise − entropy`."""

    total: float
    squares: float
    tokens: float
    responses: float
    selection: float = 0.0  # how much of `total` the choice of rows may explain

    @classmethod
    def sum(cls, tallies: Iterable[Iterable[float]]) -> "Tally":
        return cls(*map(sum, zip(*tallies, strict=True)))

    @property
    def gap(self) -> float:
        return self.total / self.tokens

    def selected_at(self, kept_share: float, group_size: int) -> "Tally":
        """The same sums, for responses that are only `kept_share` of those sampled."""
        groups = self.responses / group_size
        return self._replace(selection=SELECTION_PER_GROUP * groups * max(0.0, 1 - kept_share))

    def allowed_gap(self) -> float:
        # A small sample may by luck hold no rare token, and would then understate its noise. So two are added.
        chance = STANDARD_ERRORS * math.sqrt(self.squares + 2 * LARGEST_NOISE_PER_TOKEN**2)
        return ROUNDING_PER_TOKEN + (chance + self.selection) / self.tokens


@torch.no_grad()
def token_sums(logps: torch.Tensor, entropies: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
    """A `Tally`'s four numbers for the tokens in `mask`, left on the device. All three arguments are (rows, tokens)."""
    mask = mask.bool()
    excess = torch.where(mask, -logps.float() - entropies.float(), 0)
    squares = excess.abs().clamp(max=LARGEST_NOISE_PER_TOKEN).square()
    return torch.stack([excess.sum(), squares.sum(), mask.sum().float(), mask.any(1).sum().float()])


def filters_in_use(args: VLNormGRPOConfig) -> list[str]:
    """The settings that remove unlikely tokens. They can only lower the gap."""
    settings = {key: getattr(args, key) for key in _FILTERS} | (args.generation_kwargs or {})
    neutral: dict[str, tuple[Any, ...]] = {"top_k": (None, 0, -1), "top_p": (None, 1), "min_p": (None, 0)}
    return [f"`{key}`" for key in _FILTERS if settings[key] not in neutral[key]]


def other_intended_differences(args: VLNormGRPOConfig, model: torch.nn.Module) -> list[str]:
    """What else makes the sampler and the training forward pass differ by design."""
    given = {key for key, value in (args.generation_kwargs or {}).items() if value is not None}
    engine_options: Any = args.vllm_engine_kwargs or {}
    text_config = model.config.get_text_config()  # type: ignore[operator, union-attr]
    has_dropout = any(isinstance(module, torch.nn.Dropout) and module.p > 0 for module in model.modules())
    attention_dropout: float = getattr(text_config, "attention_dropout", 0.0)
    differences = {
        **dict.fromkeys((f"`{key}`" for key in sorted(given - KEEP_THE_DISTRIBUTION - set(_FILTERS))), True),
        "`repetition_penalty`": args.repetition_penalty != 1,
        "`vllm_structured_outputs_regex`": args.vllm_structured_outputs_regex,
        "`logits_processors`": engine_options.get("logits_processors"),
        "`neftune_noise_alpha`": args.neftune_noise_alpha,
        "dropout": has_dropout or attention_dropout,
    }
    return [name for name, applies in differences.items() if applies]


class SurpriseMonitor:
    """Sums the gap over an optimizer step, and judges it together with the steps before."""

    def __init__(self, args: VLNormGRPOConfig, ranks: Ranks, speculates: bool) -> None:
        self._args = args
        self._ranks = ranks
        self._speculates = speculates
        self._step_sums: list[torch.Tensor] = []
        self._recent: deque[Tally] = deque(maxlen=REMEMBERED_STEPS)  # newest first
        self._has_warned = False

    def add(self, logps: torch.Tensor, entropies: torch.Tensor, mask: torch.Tensor) -> None:
        self._step_sums.append(token_sums(logps, entropies, mask))

    def finish_step_on_all_ranks(self, differences: list[str], keep_rate: float = 1.0) -> dict[str, float]:
        """Return the step's metric, and warn or stop if the gap is clearly too large.

        `differences` says what, besides filters, makes this rank's sampler differ from the policy by design.
        `keep_rate` is the share of sampled groups that reached the batch.
        """
        args = self._args
        local = torch.stack(self._step_sums).sum(0).tolist() if self._step_sums else [0.0] * 4
        self._step_sums.clear()
        gathered = gather_object([(local, differences)])
        tally = Tally.sum(sums for sums, _ in gathered)
        if not tally.tokens or not math.isfinite(tally.total):
            return {}
        differences = [name for _, names in gathered for name in names]
        if not differences:
            responses_in_step = args.per_device_train_batch_size * args.gradient_accumulation_steps * args.world_size
            kept_share = keep_rate * tally.responses / responses_in_step
            self._recent.appendleft(tally.selected_at(kept_share, args.num_generations))
            self._judge()
        elif self._speculates:
            self._ranks.warn_once(
                f"With {differences[0]}, `{METRIC}` cannot tell whether vLLM's speculation samples correctly."
            )
        return {METRIC: tally.gap}

    def _judge(self) -> None:
        """A large gap shows in one step, and a small one in the sum of several."""
        has_filters = bool(filters_in_use(self._args))
        if self._has_warned or (has_filters and not self._speculates):
            return
        for tally in accumulate(self._recent, lambda newer, older: Tally.sum([newer, older])):
            gap = tally.gap if has_filters else abs(tally.gap)
            if gap > tally.allowed_gap():
                self._report(tally)
                return

    def _report(self, tally: Tally) -> None:
        finding = (
            f"`{METRIC}` is {tally.gap:.3f} over the last {tally.tokens:,.0f} tokens, where noise explains "
            f"{tally.allowed_gap():.3f}. So the responses do not come from the policy that is being trained."
        )
        if self._speculates:
            raise RunError(
                f"{finding} vLLM's speculation is on, so the run stops before this step changes the weights. Remove "
                "it from `vllm_engine_kwargs` or from the server's options."
            )
        self._has_warned = True
        self._ranks.warn(f"{finding} {CAUSES} `vlnorm check` tests the sampler.")
