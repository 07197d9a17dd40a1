"""Notice a sampler that does not draw from the policy, such as a vLLM with stale weights.

A token's surprise is −log p. For tokens that the policy really drew, the mean surprise equals the mean entropy. The
loss computes both, so their difference costs nothing. benchmarks/README.md has the margins of the limits here.
"""

import math
from collections import deque
from collections.abc import Iterable
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object, is_peft_model

from ..batches import Batch, loss_lengths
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
ROUNDING_WITH_MERGED_ADAPTERS = 0.08  # in its place where vLLM gets an adapter, since merging rounds part of that away
LEAST_KEPT_SHARE = 0.01  # for the choice of rows: see `Tally.selected_at`
# A token counts at most this much towards the noise, so that a few impossible tokens cannot hide their own gap.
LARGEST_NOISE_PER_TOKEN = 5.0
REMEMBERED_STEPS = 32

# Each filter, and the values that turn it off.
_FILTERS = {"top_k": (0, -1), "top_p": (1,), "min_p": (0,), "epsilon_cutoff": (0,), "eta_cutoff": (0,)}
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

    def selected_at(self, kept_share: float, group_size: int, kept_within_groups: float = 1.0) -> "Tally":
        """The same sums, for responses that are only `kept_share` of those sampled.

        The choice is not blind. A group that gives a signal may hold a rare mistake, and a response that is not
        truncated may have ended by luck. `kept_within_groups` is the part of the choice that took single responses.
        """
        kept_within_groups = max(kept_within_groups, kept_share, LEAST_KEPT_SHARE)
        groups = self.responses / max(1.0, group_size * kept_within_groups)
        by_response = self._largest_bias(self.responses, kept_within_groups)
        return self._replace(selection=by_response + self._largest_bias(groups, kept_share / kept_within_groups))

    def _largest_bias(self, units: float, kept_share: float) -> float:
        """Keeping a share q of normal values moves their mean by at most √(2 ln(1/q)) standard deviations."""
        deviations = math.sqrt(-2 * math.log(min(1.0, max(kept_share, LEAST_KEPT_SHARE))))
        return units * deviations * math.sqrt(self.squares / units)

    def allowed_gap(self, rounding: float = ROUNDING_PER_TOKEN) -> float:
        # A small sample may by luck hold no rare token, and would then understate its noise. So two are added.
        chance = STANDARD_ERRORS * math.sqrt(self.squares + 2 * LARGEST_NOISE_PER_TOKEN**2)
        return rounding + (chance + self.selection) / self.tokens


@torch.no_grad()
def token_sums(logps: torch.Tensor, entropies: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
    """A `Tally`'s four numbers for the tokens in `mask`, left on the device. All three arguments are (rows, tokens)."""
    mask = mask.bool()
    excess = torch.where(mask, -logps.float() - entropies.float(), 0)
    squares = excess.abs().clamp(max=LARGEST_NOISE_PER_TOKEN).square()
    return torch.stack([excess.sum(), squares.sum(), mask.sum().float(), mask.any(1).sum().float()])


def rounding_allowance(args: VLNormGRPOConfig, model: torch.nn.Module) -> float:
    """The gap for each token that rounding may explain."""
    return ROUNDING_WITH_MERGED_ADAPTERS if args.use_vllm and is_peft_model(model) else ROUNDING_PER_TOKEN


def filters_in_use(args: VLNormGRPOConfig) -> list[str]:
    """The settings that remove unlikely tokens. They can only lower the gap."""
    settings = {key: getattr(args, key, None) for key in _FILTERS} | (args.generation_kwargs or {})
    return [f"`{key}`" for key, off in _FILTERS.items() if settings[key] not in (None, *off)]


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


def _kept_within_groups(is_kept: list[bool], group_size: int) -> float:
    """The share of responses that are kept, in the groups of which any is."""
    groups = [is_kept[start : start + group_size] for start in range(0, len(is_kept), group_size)]
    rows = [row for group in groups if any(group) for row in group]
    return sum(rows) / len(rows) if rows else 1.0


class SurpriseMonitor:
    """Sums the gap over an optimizer step, and judges it together with the steps before."""

    def __init__(
        self, args: VLNormGRPOConfig, ranks: Ranks, speculates: bool, rounding: float = ROUNDING_PER_TOKEN
    ) -> None:
        self._args = args
        self._ranks = ranks
        self._speculates = speculates
        self._rounding = rounding
        self._step_sums: list[torch.Tensor] = []
        self._recent: deque[Tally] = deque(maxlen=REMEMBERED_STEPS)  # newest first
        self._is_trained_on = torch.zeros(0)  # for each of this rank's rows of the generation batch
        self._has_warned = False

    def note_generation_batch(self, batch: Batch) -> None:
        """This rank's rows, before they are shuffled. Those that carry no loss may never reach `add`."""
        has_advantage = batch["advantages"].reshape(len(batch["advantages"]), -1).ne(0).any(1)
        self._is_trained_on = (loss_lengths(batch) > 0) & has_advantage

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
        gathered = gather_object([(local, differences, self._is_trained_on.tolist())])
        tally = Tally.sum(sums for sums, _, _ in gathered)
        if not tally.tokens or not math.isfinite(tally.total):
            return {}
        differences = [name for _, names, _ in gathered for name in names]
        if not differences:
            responses_in_step = args.per_device_train_batch_size * args.gradient_accumulation_steps * args.world_size
            kept_share = keep_rate * tally.responses / responses_in_step
            within_groups = _kept_within_groups([row for _, _, rows in gathered for row in rows], args.num_generations)
            self._recent.appendleft(tally.selected_at(kept_share, args.num_generations, within_groups))
            self._judge()
        elif self._speculates:
            self._ranks.warn_once(
                f"With {differences[0]}, `{METRIC}` cannot tell whether vLLM's speculation samples correctly."
            )
        return {METRIC: tally.gap}

    def _judge(self) -> None:
        """A large gap shows in one step, and a small one in the sum of several."""
        has_filters = bool(filters_in_use(self._args))
        if self._has_warned:
            return
        for tally in accumulate(self._recent, lambda newer, older: Tally.sum([newer, older])):
            gap = tally.gap if has_filters else abs(tally.gap)  # a filter can only lower it
            if gap > (allowed := tally.allowed_gap(self._rounding)):
                self._report(tally, allowed)
                return

    def _report(self, tally: Tally, allowed: float) -> None:
        finding = (
            f"`{METRIC}` is {tally.gap:.3f} over the last {tally.tokens:,.0f} tokens, where noise explains "
            f"{allowed:.3f}. So the responses do not come from the policy that is being trained."
        )
        if self._speculates:
            raise RunError(
                f"{finding} vLLM's speculation is on, so the run stops before this step changes the weights. Remove "
                "it from `vllm_engine_kwargs` or from the server's options."
            )
        self._has_warned = True
        self._ranks.warn(f"{finding} {CAUSES} `vlnorm check` tests the sampler.")
