"""The patches of vLLM and of TRL's `VLLMGeneration`, each with its reason. `generation` is always that object."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from typing import Any

import torch
from transformers import PreTrainedModel
from transformers.integrations import deepspeed
from trl.generation import vllm_generation
from trl.import_utils import is_vllm_available

from .patching import Wrapper, next_call, patch_method, shadowed

# vLLM's default for VLLM_MAX_COMPLETION_PROMPTS.
MAX_PROMPTS_PER_REQUEST = 1024
WEIGHT_LOADERS_LOGGER = "vllm.model_executor.models.utils"


# Starting the colocated engine


def engine_started_with(options: Callable[[dict[str, Any]], dict[str, Any]]) -> AbstractContextManager[None]:
    """TRL passes only a few options on to vLLM. `options` turns TRL's into those to use."""

    def start(start_engine: Any, **trl_options: Any) -> Any:
        show_dtype_warning_once()
        with _without_zero3_init(), _sparing_our_models(), unpacked_vllm_weights():
            return start_engine(**options(trl_options))

    return next_call(vllm_generation, "LLM", start) if vllm_generation.is_vllm_available() else nullcontext()


def _without_zero3_init() -> AbstractContextManager[Any]:
    """vLLM builds many models through transformers, which shards every new model while a ZeRO-3 config exists."""
    return shadowed(deepspeed, _hf_deepspeed_config_weak_ref=None)


@contextmanager
def _sparing_our_models() -> Iterator[None]:
    """To compile a model that it builds through transformers, vLLM rewrites that model's class, which is ours too.

    Our models would then crash, or skip their forward hooks. So the rewrite is kept to vLLM's own instances.
    """
    methods_before = {cls: (cls.__init__, cls.__call__) for cls in _subclasses(PreTrainedModel)}
    yield
    rewritten = [cls for cls, (_, call) in methods_before.items() if vars(cls).get("__call__", call) is not call]
    for cls in rewritten:
        _choose_methods_by_owner(cls, *methods_before[cls])


def _subclasses(cls: Any) -> set[Any]:
    return {found for child in cls.__subclasses__() for found in (child, *_subclasses(child))}


def _choose_methods_by_owner(cls: Any, plain_init: Any, plain_call: Any) -> None:
    """Only the models that vLLM builds get its rewritten methods. The trainer's models are of the same class."""
    from vllm.config import get_current_vllm_config_or_none

    vllms_init, vllms_call = cls.__init__, cls.__call__

    @wraps(plain_init)
    def init(model: Any, *args: Any, **kwargs: Any) -> None:
        is_built_by_vllm = get_current_vllm_config_or_none() is not None
        (vllms_init if is_built_by_vllm else plain_init)(model, *args, **kwargs)

    def call(model: Any, *args: Any, **kwargs: Any) -> Any:
        return (vllms_call if "vllm_config" in vars(model) else plain_call)(model, *args, **kwargs)

    cls.__init__, cls.__call__ = init, call


def unpacked_vllm_weights() -> AbstractContextManager[Any]:
    """On a CPU with AVX-512, vLLM packs its matrices after each load of weights. The next weight sync then fails."""
    if torch.accelerator.is_available() or not is_vllm_available():
        return nullcontext()
    from vllm.model_executor.layers import utils

    def leave_unpacked(layer: Any, remove_weight: bool) -> None:
        layer.cpu_linear = torch.nn.functional.linear

    return shadowed(utils, dispatch_cpu_unquantized_gemm=leave_unpacked)


# Weight syncs, seeds and sleep


def wrap_weight_syncs(generation: Any, wrapper: Wrapper) -> None:
    """TRL syncs the weights from several places, and has no hook for it."""
    patch_method(generation, "sync_weights", wrapper)


def wrap_engine_calls(generation: Any, wrapper: Wrapper) -> None:
    """TRL gives its requests no seed."""
    patch_method(generation.llm, "generate", wrapper)


def wrap_sleep(generation: Any, wrapper: Wrapper) -> None:
    """TRL sends the engine to sleep after each batch, and so after each round of dynamic sampling."""
    patch_method(generation, "sleep", wrapper)


class _FirstDtypeWarning(logging.Filter):
    was_shown = False

    def filter(self, record: logging.LogRecord) -> bool:
        if "into parameter with dtype" not in str(record.msg):
            return True
        is_first = not self.was_shown
        self.was_shown = True
        return is_first


def show_dtype_warning_once() -> None:
    """vLLM warns for each float32 tensor that it casts, in every weight sync. That cast is intended."""
    logger = logging.getLogger(WEIGHT_LOADERS_LOGGER)
    if not any(isinstance(existing, _FirstDtypeWarning) for existing in logger.filters):
        logger.addFilter(_FirstDtypeWarning())


# One call


def next_engine_call(generation: Any, wrapper: Wrapper) -> AbstractContextManager[None]:
    """TRL sends one `SamplingParams` for all prompts. `wrapper` may give each prompt its own."""
    return next_call(generation.llm, "generate", wrapper)


@contextmanager
def asking_for_less(generation: Any, with_logps: bool, group_size: Callable[[Any, int], int]) -> Iterator[None]:
    """Ask vLLM for no text unless stop strings need it, and for log-probabilities only `with_logps`.

    vLLM builds both on the thread that drives the GPU. `group_size` may correct the number of responses for each
    prompt that TRL is about to ask a server for.
    """
    settings: dict[str, Any] = {} if with_logps else {"logprobs": None}
    if generation.mode == "colocate" and not generation.generation_kwargs.get("stop"):
        settings["generation_kwargs"] = {"detokenize": False, **generation.generation_kwargs}

    def generate(real_generate: Any, prompts: Any, num_generations: int, **kwargs: Any) -> Any:
        num_generations = group_size(prompts, num_generations)
        with shadowed(generation, **settings):
            output = real_generate(prompts=prompts, num_generations=num_generations, **kwargs)
        prompt_ids, completion_ids, logprobs, *rest = output
        if logprobs is None:
            logprobs = [[] for _ in completion_ids]  # TRL iterates over them
        return prompt_ids, completion_ids, logprobs, *rest

    with next_call(generation, "generate", generate):
        yield


def split_server_requests(generation: Any) -> None:
    """A vLLM server refuses a request with too many prompts, and TRL sends them all in one."""

    def generate(real_generate: Any, prompts: Any, features: Any = None, **kwargs: Any) -> dict[str, Any]:
        parts = []
        for start in range(0, len(prompts), MAX_PROMPTS_PER_REQUEST):
            rows = slice(start, start + MAX_PROMPTS_PER_REQUEST)
            parts.append(real_generate(prompts=prompts[rows], features=features and features[rows], **kwargs))
        return {
            key: None if first is None else [row for part in parts for row in part[key]]
            for key, first in parts[0].items()
        }

    if hasattr(generation, "vllm_client"):  # only the main rank talks to the server
        patch_method(generation.vllm_client, "generate", generate)
