"""How the colocated vLLM is started, and which settings partial rollouts can honour."""

import dataclasses
import inspect
import math
from typing import Any

from ... import stages
from ...config import CORRECTION_OF_SEGMENTS, VLNormGRPOConfig
from ...errors import InputError, nearest
from ...ranks import logger
from ..round_sizes import LARGEST_ROUND
from ..stop_rules import STRING_KEYS
from .speculation import check_speculation

# Each of vLLM's `max_num_seqs` takes memory for a row of logits. 256 and 1,024 are its defaults for small
# and large GPUs.
MIN_NUM_SEQS, MAX_NUM_SEQS_FOR_EVALUATION, MAX_NUM_SEQS = 256, 512, 1024

_REFUSED = {
    "the engine must hold the trainer's model": ("model", "tokenizer", "runner", "convert", "hf_config_path"),
    "the trained weights could not be loaded into it": ("quantization", "enable_lora"),
    "the importance ratio needs TRL's value": ("logprobs_mode", "return_sampling_mask"),
    "set `vllm_enable_sleep_mode`": ("enable_sleep_mode",),
    "set `vllm_tensor_parallel_size`": ("tensor_parallel_size",),
    "set `trust_remote_code`": ("trust_remote_code",),
    "each rank runs its part of one engine": (
        "distributed_executor_backend", "pipeline_parallel_size", "data_parallel_size", "enable_extensible_kv_cache",
    ),
}  # fmt: skip
# What these do to a token follows from the tokens before it, wherever the prompt ends; or `VLLMSampler` sees to it.
_HOLD_ACROSS_SEGMENTS = {
    "temperature", "top_p", "top_k", "min_p", "repetition_penalty", "logit_bias", "allowed_token_ids", "ignore_eos",
    "stop", "stop_token_ids", "include_stop_str_in_output", "skip_special_tokens", "max_tokens", "min_tokens",
    "stop_strings", "eos_token_id", "spaces_between_special_tokens", "detokenize",
}  # fmt: skip


def check_engine_kwargs(args: VLNormGRPOConfig) -> None:
    given = args.vllm_engine_kwargs
    if not given or not args.use_vllm:
        return
    if not isinstance(given, dict):
        raise InputError("`vllm_engine_kwargs` must be a mapping, like {enforce_eager: true}.")
    if args.vllm_mode != "colocate":
        raise InputError("`vllm_engine_kwargs` cannot reach a server. Give those options to `vllm serve`.")
    check_speculation(given)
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


def engine_options(trl_options: dict[str, Any], args: VLNormGRPOConfig, evaluation_questions: int) -> dict[str, Any]:
    """TRL sets `max_num_seqs` to the rows of one batch. More rows run in waves, each as long as its longest."""
    engines = args.world_size // args.vllm_tensor_parallel_size
    batches = (args.dynamic_sampling_oversample or LARGEST_ROUND) if args.dynamic_sampling else 1
    if args.segment_tokens:
        batches *= math.ceil(args.max_completion_length / args.segment_tokens)
    training_rows = math.ceil(batches * args.generation_batch_size / engines)
    evaluation_rows = math.ceil(evaluation_questions * (args.num_generations_eval or args.num_generations) / engines)
    wanted = max(
        trl_options["max_num_seqs"],
        MIN_NUM_SEQS,
        min(MAX_NUM_SEQS, training_rows),
        min(MAX_NUM_SEQS_FOR_EVALUATION, evaluation_rows),
    )
    given: Any = args.vllm_engine_kwargs or {}
    max_num_seqs = given.get("max_num_seqs") or min(wanted, given.get("max_num_batched_tokens") or wanted)
    ours = {"max_num_seqs": max_num_seqs, "max_num_batched_tokens": max(4096, max_num_seqs)}
    if args.device.type == "cpu":  # there vLLM fails on a seeded request whose prompt it has read in two steps
        context = args.vllm_max_model_length
        ours["enable_chunked_prefill"] = False
        ours["max_num_batched_tokens"] = context and max(4096, max_num_seqs, context)
    if not stages.is_a_terminal():  # a log file would keep every redraw of vLLM's bars
        ours["use_tqdm_on_load"] = False
    return trl_options | ours | given


def prepare_segments(args: VLNormGRPOConfig) -> None:
    """Refuse what would make a partial rollout differ from a response sampled at once, and turn the correction on."""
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
    if given.get("min_tokens") and any(given.get(key) for key in STRING_KEYS):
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
