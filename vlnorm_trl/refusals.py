"""What a trainer refuses. All that does not need the model is checked before it loads."""

from collections.abc import Mapping, Sized
from typing import Any

import torch
from accelerate.utils import gather_object
from datasets import IterableDataset

from .batches import Batch, has_images
from .config import VLNormGRPOConfig
from .errors import InputError
from .publishing import hub
from .sampling import stop_rules
from .sampling.vllm import engine_options
from .trl_internals.overrides import FindOverride, ReliesOn


def check_before_loading(args: VLNormGRPOConfig, arguments: Mapping[str, Any], find_override: FindOverride) -> None:
    """`arguments` are the trainer's other arguments, by name."""
    if not isinstance(args, VLNormGRPOConfig):
        raise TypeError(f"`args` must be a VLNormGRPOConfig, not {type(args).__name__}. It takes the same fields.")
    if args.push_to_hub:
        hub.check_token(args.hub_token)
    for key in ("dynamic_sampling", "segment_tokens"):
        if getattr(args, key):
            if isinstance(arguments.get("train_dataset"), IterableDataset):
                raise InputError(f"`{key}` needs a data set with a length, so that it can resume its place in it.")
            check_prompt_order(f"`{key}`", find_override)
    if args.dynamic_sampling and arguments.get("environment_factory") is not None:
        raise InputError("`dynamic_sampling` cannot be used with `environment_factory`: it would reset each twice.")
    if args.segment_tokens:
        _check_responses_are_plain_tokens(arguments)
    stop_rules.check_stop_settings(args.generation_kwargs or {})
    engine_options.check_engine_kwargs(args)


def check_prompt_order(feature: str, find_override: FindOverride) -> None:
    if override := find_override(ReliesOn.DRAWING_PROMPTS):
        raise InputError(
            f"{feature} draws its prompts itself, so it would ignore {override}. For a fixed order such as a "
            "curriculum, sort the data set and set `shuffle_dataset: false`."
        )


def check_enough_rows(args: VLNormGRPOConfig, rows: int, name: str) -> None:
    """TRL drops an incomplete generation batch, so the run would end at step 0."""
    if rows < (prompts := args.generation_batch_size // args.num_generations):
        raise InputError(
            f"{name} has {rows} training rows, but one generation batch takes {prompts} prompts. "
            "Add rows, or lower the batch size."
        )


def check_loaded_model(args: VLNormGRPOConfig, model: Any, parallelism: Any) -> None:
    if parallelism is not None and parallelism.non_data_parallel_size > 1:
        raise InputError(
            "Tensor, context and sequence parallelism give several ranks the same responses, which the weights would "
            "count more than once. Shard the model with ZeRO-3 or FSDP2 instead."
        )
    if args.use_transformers_continuous_batching and (args.bf16 or args.fp16) and model.dtype == torch.float32:
        raise InputError(
            "`use_transformers_continuous_batching` with bf16 or fp16 would cast the float32 weights being "
            "trained to 16 bits. Turn off one of the two."
        )


def check_replayed_advantages(batch: Batch, ours: torch.Tensor | None, keeps_rewards: bool) -> None:
    """`ours` are the advantages before a subclass's edits. All ranks must call it."""
    are_changed = keeps_rewards and ours is not None and not torch.equal(batch["advantages"], ours)
    if any(gather_object([are_changed])):
        raise InputError(
            "Your `_calculate_rewards` keeps data on the trainer, and your subclass then changes the advantages. Under "
            "`dynamic_sampling`, that data is of the last round's prompts, not of those that are trained on. Override "
            "`response_advantages`, which gets the right rewards."
        )


def _check_responses_are_plain_tokens(arguments: Mapping[str, Any]) -> None:
    obstacles = [f"`{name}`" for name in ("tools", "environment_factory", "rollout_func") if arguments.get(name)]
    dataset: Any = arguments.get("train_dataset")
    if isinstance(dataset, Sized) and len(dataset) and has_images(dataset[0]):  # type: ignore[index]
        obstacles.append("images")
    if obstacles:
        raise InputError(
            f"`segment_tokens` cannot be used with {obstacles[0]}: a segment goes on from the tokens so far, and "
            "nothing else is carried over."
        )
