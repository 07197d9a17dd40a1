"""How the colocated vLLM is started, and which settings its segments can honour."""

import dataclasses
import inspect
import math
from typing import Any

from ..config import CORRECTION_OF_SEGMENTS, VLNormGRPOConfig
from ..errors import InputError, nearest
from ..ranks import logger
from .round_sizes import LARGEST_ROUND

# Each seat takes memory for a row of logits. 256 and 1,024 are vLLM's own defaults for small and large GPUs.
MIN_NUM_SEQS, MAX_NUM_SEQS_FOR_EVALUATION, MAX_NUM_SEQS = 256, 512, 1024

_REFUSED = {
    "the engine must hold the trainer's model": ("model", "tokenizer", "runner", "convert", "hf_config_path"),
    "the trained weights could not be loaded into it": ("quantization", "speculative_config", "enable_lora"),
    "the importance ratio needs TRL's value": ("logprobs_mode", "return_sampling_mask"),
    "set `vllm_enable_sleep_mode`": ("enable_sleep_mode",),
    "set `vllm_tensor_parallel_size`": ("tensor_parallel_size",),
    "set `trust_remote_code`": ("trust_remote_code",),
    "each process runs its part of one engine": (
        "distributed_executor_backend", "pipeline_parallel_size", "data_parallel_size", "enable_extensible_kv_cache",
    ),
}  # fmt: skip
# What these do to a token follows from the tokens before it, wherever the prompt ends; or `Engine` sees to it.
_HOLD_ACROSS_SEGMENTS = {
    "temperature", "top_p", "top_k", "min_p", "repetition_penalty", "logit_bias", "allowed_token_ids", "ignore_eos",
    "stop", "stop_token_ids", "include_stop_str_in_output", "skip_special_tokens", "max_tokens", "min_tokens",
}  # fmt: skip


def check_engine_kwargs(args: VLNormGRPOConfig) -> None:
    given = args.vllm_engine_kwargs
    if not given or not args.use_vllm:
        return
    if not isinstance(given, dict):
        raise InputError("`vllm_engine_kwargs` must be a mapping, like {enforce_eager: true}.")
    if args.vllm_mode != "colocate":
        raise InputError("`vllm_engine_kwargs` cannot reach a server. Give those options to `vllm serve`.")
    from vllm import LLM, EngineArgs

    known = {field.name for field in dataclasses.fields(EngineArgs)} | set(inspect.signature(LLM).parameters)
    for key in given:
        if reason := next((reason for reason, keys in _REFUSED.items() if key in keys), None):
            raise InputError(f"`vllm_engine_kwargs` cannot set `{key}`: {reason}.")
        if key not in known:
            raise InputError(f"`{key}` in `vllm_engine_kwargs` is no option of this vLLM. {nearest(key, known)}")
    limit = given.get("max_model_len")
    if isinstance(limit, int) and limit > 0:
        if limit <= (args.max_completion_length or 0):
            raise InputError(f"`max_model_len` ({limit}) leaves no room for a prompt beside `max_completion_length`.")
        args.vllm_max_model_length = limit  # which the checks of prompt lengths go by


def engine_options(trls: dict[str, Any], args: VLNormGRPOConfig, evaluation_questions: int) -> dict[str, Any]:
    """TRL gives a seat to each row of one batch. More rows than seats run in waves, each as long as its longest."""
    engines = args.world_size // args.vllm_tensor_parallel_size
    batches = (args.dynamic_sampling_oversample or LARGEST_ROUND) if args.dynamic_sampling else 1
    if args.segment_tokens:
        batches *= math.ceil(args.max_completion_length / args.segment_tokens)
    evaluation_rows = evaluation_questions * (args.num_generations_eval or args.num_generations)
    seats = max(
        trls["max_num_seqs"],
        MIN_NUM_SEQS,
        min(MAX_NUM_SEQS, math.ceil(batches * args.generation_batch_size / engines)),
        min(MAX_NUM_SEQS_FOR_EVALUATION, math.ceil(evaluation_rows / engines)),
    )
    given: Any = args.vllm_engine_kwargs or {}
    seats = given.get("max_num_seqs") or min(seats, given.get("max_num_batched_tokens") or seats)
    ours = {"max_num_seqs": seats, "max_num_batched_tokens": max(4096, seats)}
    if args.device.type == "cpu":  # there vLLM fails on a seeded request whose prompt it has read in two steps
        context = args.vllm_max_model_length
        ours |= {"enable_chunked_prefill": False, "max_num_batched_tokens": context and max(4096, seats, context)}
    return trls | ours | given


def prepare_segments(args: VLNormGRPOConfig) -> None:
    """Refuses what would make a response in segments another one than in one call, and turns the correction on."""
    if not args.segment_tokens:
        return
    if not args.use_vllm or args.vllm_mode != "colocate":
        raise InputError(
            "`segment_tokens` needs `use_vllm` in colocate mode: only that engine gives each token's log-probability "
            "and takes a limit for each response."
        )
    if not args.max_completion_length:
        raise InputError("`segment_tokens` needs `max_completion_length`, which bounds the pool.")
    given = {key: value for key, value in (args.generation_kwargs or {}).items() if value is not None}
    refused = [key for key, value in given.items() if key not in _HOLD_ACROSS_SEGMENTS and (value or key == "seed")]
    if args.vllm_structured_outputs_regex:
        refused.append("vllm_structured_outputs_regex")
    if given.get("stop") and given.get("min_tokens"):
        refused.append("min_tokens` with `stop")
    if refused:
        raise InputError(
            f"`segment_tokens` cannot be used with `{refused[0]}`: vLLM would start it anew in each segment, so "
            "responses would change. Leave one of them out."
        )
    if any(getattr(args, key) != value for key, value in CORRECTION_OF_SEGMENTS.items()):
        args.__dict__.update(CORRECTION_OF_SEGMENTS)
        if args.process_index == 0:
            logger.warning(
                "`segment_tokens` turns `vllm_importance_sampling_correction` on, in the mode `token_truncate`, to "
                "correct for tokens from older weights."
            )
