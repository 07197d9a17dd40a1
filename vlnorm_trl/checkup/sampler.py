"""The checks of the sampler: its distribution, vLLM's weights, and the room in vLLM's KV cache."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object

from ..batches import Row
from ..policy.tensors import local_shard
from ..rounding import allowed_difference, rounding_differently
from ..sampling import surprise
from ..sampling.rollouts import Rollout
from ..trainer import VLNormGRPOTrainer
from ..trl_internals import state
from . import formula
from .finding import Finding
from .stepper import Stepper

# Allowed however finely the trainer rounds, since vLLM has its own kernels and gets adapters merged into its weights.
LEAST_ALLOWED_GAP = 0.25
# The weights are moved until log-probabilities shift by this many allowed gaps, so that stale weights cannot pass.
SHIFT_IN_GAPS = 3
_RATES_THAT_SHIFT = (1e-5, 1e-4, 3e-4, 1e-3, 1e-3, 3e-3, 3e-3, 1e-2, 3e-2, 1e-1)


@torch.no_grad()
def check_distribution(
    trainer: VLNormGRPOTrainer, local_rollouts: Sequence[Rollout], differences: list[str]
) -> Finding:
    """`sampling/surprise_gap` over the whole batch. No row is left out here, so none of it is due to selection."""
    sums = []
    for rollout in local_rollouts:
        logps, entropies = state.logps_and_entropies(
            trainer, rollout.generated.prompt_ids, rollout.generated.completion_ids
        )
        sums.append(surprise.token_sums(logps, entropies, _sampled_tokens(rollout).to(logps.device)[None]))
    tally = surprise.Tally.sum(gather_object(torch.stack(sums).tolist()))
    result = f"`{surprise.METRIC}` is {tally.gap:.3f} over {tally.tokens:,.0f} tokens"
    filters = surprise.filters_in_use(trainer.args)
    if differences:
        return Finding(f"{result}, which {differences[0]} can explain")
    # Filters can only lower it.
    gap = tally.gap if filters else abs(tally.gap)
    cure = f"The responses do not come from the policy that would be trained. {surprise.CAUSES}"
    allowed = tally.allowed_gap(surprise.rounding_allowance(trainer.args, trainer.model))
    return Finding(f"{result} (allowed: {allowed:.3f})", cure if gap > allowed else "")


class WeightSync(NamedTuple):
    """Mean distances between log-probabilities."""

    gap: float  # between vLLM's and the trainer's, after the update
    shift: float  # between the trainer's before and after it. Stale weights would give about this gap
    allowed: float


def check_weight_sync(
    trainer: VLNormGRPOTrainer, stepper: Stepper, rollouts: Sequence[Rollout], first_row: Row
) -> Finding:
    gap, shift, allowed = measure_weight_sync(trainer, stepper, rollouts[: trainer.num_generations], first_row)
    result = (
        f"{gap:.3f} from the trainer's log-probabilities, after an update that moved them by {shift:.2f} "
        f"(allowed: {allowed:.2g})"
    )
    cure = "vLLM does not sample from the trained weights. Try `--use_vllm false` or another vLLM, and report it."
    return Finding(result, "" if gap <= allowed else cure)


def measure_weight_sync(trainer: VLNormGRPOTrainer, stepper: Stepper, group: Sequence[Rollout], row: Row) -> WeightSync:
    """Move the weights, then set vLLM's log-probabilities against the trainer's. `group` was sampled for `row`."""
    args, engine_dtype = trainer.args, _engine_dtype(trainer)

    def trainers_logps(rollouts: Sequence[Rollout]) -> torch.Tensor:
        with torch.no_grad(), trainer.accelerator.autocast():
            return torch.cat(
                [_logps(trainer.model, rollout, args).cpu()[_sampled_tokens(rollout)] for rollout in rollouts]
            )

    # The update moves its own response far more than any other. Stale weights would sample ones like the others.
    trained_on, *others = group
    before = trainers_logps(others)
    in_the_engines_precision = torch.autocast(args.device.type, engine_dtype, enabled=engine_dtype is not None)
    with rounding_differently(trainer.model), in_the_engines_precision:
        rounding = _mean_over_ranks((trainers_logps(others) - before).abs())
    allowed = max(LEAST_ALLOWED_GAP, allowed_difference(rounding))
    for stepper.rate in _RATES_THAT_SHIFT:
        stepper.run([lambda: _logps(trainer.model_wrapped, trained_on, args).mean()])
        if engine_dtype:
            _round_trained_weights(trainer.model, engine_dtype)
        shift = _mean_over_ranks((trainers_logps(others) - before).abs())
        if shift > SHIFT_IN_GAPS * allowed:
            break

    _sample_plainly(trainer)
    sampled = trainer.sample_and_score([dict(row) for _ in range(trainer.num_generations)])
    vllms_logps = torch.cat([torch.tensor(r.generated.logprobs)[_sampled_tokens(r)] for r in sampled])
    gap = _mean_over_ranks((trainers_logps(sampled) - vllms_logps).abs())
    return WeightSync(gap, shift, min(allowed, shift / SHIFT_IN_GAPS))


def _engine_dtype(trainer: VLNormGRPOTrainer) -> torch.dtype | None:
    """vLLM computes in 16 bits by default, even beside a trainer in float32. None if it does not."""
    local = _engine_config(trainer.vllm_generation, "model_config").get("dtype")
    name = str(next(filter(None, gather_object([local])), "")).removeprefix("torch.")
    return {"bfloat16": torch.bfloat16, "float16": torch.float16}.get(name)


def _round_trained_weights(model: torch.nn.Module, dtype: torch.dtype) -> None:
    """The engine's type rounds much of a small update away. That must not pass for weights that it never got."""
    for parameter in model.parameters():
        if parameter.requires_grad:
            shard = local_shard(parameter)
            shard.copy_(shard.to(dtype))


def _sample_plainly(trainer: VLNormGRPOTrainer) -> None:
    """Filters and penalties change vLLM's log-probabilities by design."""
    generation = trainer.vllm_generation
    generation.top_p, generation.top_k, generation.min_p, generation.repetition_penalty = 1.0, 0, 0.0, 1.0
    generation.structured_outputs_regex = None
    generation.generation_kwargs = {
        key: value for key, value in generation.generation_kwargs.items() if key in surprise.KEEP_THE_DISTRIBUTION
    }
    if generation.mode == "server":  # by default it reports log-probabilities from before the temperature
        trainer.args.temperature = generation.temperature = 1.0


def _logps(model: Any, rollout: Rollout, args: Any) -> torch.Tensor:
    return formula.log_probs(model, rollout.generated.prompt_ids, rollout.generated.completion_ids, args)


def _sampled_tokens(rollout: Rollout) -> torch.Tensor:
    """False for a tool's output."""
    generated = rollout.generated
    return torch.tensor(generated.tool_mask or [1] * len(generated.completion_ids)).bool()


def _mean_over_ranks(values: torch.Tensor) -> float:
    return fmean(gather_object([float(values.mean())]))


def check_kv_cache(trainer: VLNormGRPOTrainer, rollouts: Sequence[Rollout], batches_at_once: float) -> Finding:
    """The cache's capacity beside what one engine is asked to hold. A small cache is slow, but not wrong."""
    args = trainer.args
    is_colocated = args.vllm_mode == "colocate"
    engines = args.world_size // args.vllm_tensor_parallel_size if is_colocated else 1
    share = len(rollouts) // engines
    batch_tokens = max(_tokens_in_cache(rollouts[start : start + share]) for start in range(0, len(rollouts), share))
    needed = round(batch_tokens * batches_at_once)
    capacity = min(size for size in gather_object([_kv_cache_tokens(trainer.vllm_generation)]) if size is not None)
    result = f"holds {capacity:,} tokens, and this batch has {batch_tokens:,} for each engine"
    if needed > batch_tokens:
        result += f", or about {needed:,} in a round of dynamic sampling"
    if capacity < needed:
        result += f". vLLM may preempt responses and compute them again. {_advice_for_a_small_cache(args)}"
    return Finding(result)


def _tokens_in_cache(rollouts: Sequence[Rollout]) -> int:
    """The responses to a prompt share its blocks."""
    prompts = {tuple(rollout.generated.prompt_ids) for rollout in rollouts}
    return sum(map(len, prompts)) + sum(len(rollout.generated.completion_ids) for rollout in rollouts)


def _kv_cache_tokens(generation: Any) -> int | None:
    if not (cache := _engine_config(generation, "cache_config")):
        return None
    return cache.get("kv_cache_size_tokens") or cache["num_gpu_blocks"] * cache["block_size"]


def _engine_config(generation: Any, section: str) -> dict[str, Any]:
    """Empty on a rank that does not talk to the server."""
    if generation.mode == "colocate":
        return vars(getattr(generation.llm.llm_engine.vllm_config, section))
    return generation.vllm_client.get_server_info()[section] if hasattr(generation, "vllm_client") else {}


def _advice_for_a_small_cache(args: Any) -> str:
    if args.vllm_mode != "colocate":
        return "Raise `--gpu-memory-utilization` of `vllm serve`."
    for key in ("num_gpu_blocks_override", "kv_cache_memory_bytes", "gpu_memory_utilization"):
        if key in (args.vllm_engine_kwargs or {}):
            return f"Raise `{key}` in `vllm_engine_kwargs`."
    return "Raise `vllm_gpu_memory_utilization`. If the log says that it was lowered, shard with `zero3` or `fsdp2`."
