"""Refuse a model that cannot learn, and warn once about one that only learns worse."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import gather_object

from ..config import VLNormGRPOConfig
from ..errors import InputError, stepping_aside
from ..ranks import Ranks, is_sharded
from ..rounding import evaluating
from .tensors import local_shard, logits_of, probe_ids

ENTRIES_PER_TENSOR = 256
# These step inside the backward pass, and leave no gradient behind.
_STEPS_IN_BACKWARD = ("lomo", "layerwise")
# These carry what 16 bits round away over to later steps, or round at random.
_MAKES_UP_FOR_ROUNDING = ("kahan", "stochastic", "anyprecision", "stable_adamw", "stableadamw")

_NO_GRADIENT = (
    "No weight in the optimizer gets a gradient, so this run cannot learn. If the model has an adapter, it may be "
    "disabled (`model.enable_adapter_layers()`), merged (`model.unmerge_adapter()`) or on layers that text does not "
    "pass through. If you made the optimizer, make it from the final model's `parameters()`, or leave `optimizers` out."
)


class LearningChecks:
    """Each check measures the model at hand, once. All ranks must call the methods together."""

    def __init__(self, args: VLNormGRPOConfig, accelerator: Accelerator, ranks: Ranks, tokenizer: Any) -> None:
        self._args = args
        self._accelerator = accelerator
        self._ranks = ranks
        self._tokenizer = tokenizer
        self._has_probed_overflow = False
        self._has_watched_a_loss = False
        self._has_seen_a_gradient = False

    def before_training(self, model: Any) -> None:
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        if not trained:
            raise InputError(
                "No weight of the model is trainable, so this run cannot learn. `merge_and_unload()` and loading an "
                "adapter both leave a model frozen. To train all weights, call `model.requires_grad_(True)`. To train "
                "a new adapter, pass `peft_config=LoraConfig(...)`. To go on with a saved one, load it with "
                "`PeftModel.from_pretrained(base, path, is_trainable=True)`."
            )
        if _holds_float16(model) and self._accelerator.mixed_precision == "no":
            trains_float16 = any(parameter.dtype == torch.float16 for parameter in trained)
            first = "Load the model with `dtype=torch.float32`, and set" if trains_float16 else "Set"
            self._ranks.warn_once(
                "The model computes in float16 without a gradient scaler, so small gradients round to zero. "
                f"{first} `fp16=True` in the config."
            )

    @stepping_aside("the check of the learning rate against rounding")
    def check_step_size(self, optimizer: Any) -> None:
        """Adam moves a weight by about the learning rate. That must be more than its type rounds away."""
        sharding, is_mixed = self._accelerator.distributed_type, self._accelerator.mixed_precision != "no"
        keeps_float32_copies = sharding == "DEEPSPEED" or (sharding == "FSDP" and is_mixed)
        if keeps_float32_copies or self._names(optimizer, _MAKES_UP_FOR_ROUNDING):
            return
        lost = total = 0.0
        rounded_type = None
        for group in optimizer.param_groups:
            rate = float(group.get("initial_lr", group.get("lr")) or 0)  # the peak, under a warm-up
            for parameter in (parameter for parameter in group["params"] if parameter.requires_grad and rate):
                entries = local_shard(parameter).flatten()
                total += len(entries)
                if entries.element_size() == 2 and len(entries):
                    sample = entries[:: max(1, len(entries) // ENTRIES_PER_TENSOR)].cpu()
                    is_lost = (sample.float().abs() + rate).to(sample.dtype) == sample.abs()
                    lost += len(entries) * float(is_lost.float().mean())
                    rounded_type = str(sample.dtype).removeprefix("torch.")
        if lost > total / 2:
            self._ranks.warn_once(
                f"The trained weights are in {rounded_type}, where {lost / total:.0%} of them lose an update of this "
                "learning rate to rounding. Load the model with `from_pretrained(name, dtype=torch.float32)`, which is "
                "`dtype: float32` in a recipe; `bf16=True` still computes in 16 bits. Or train a LoRA adapter."
            )

    def check_overflow(self, model: Any) -> None:
        """Before anything is sampled. On a GPU, sampling from a NaN ends the process."""
        if self._has_probed_overflow:
            return
        self._has_probed_overflow = True
        # Sampling with an adapter runs outside autocast.
        contexts = [nullcontext()] * _holds_float16(model)
        contexts += [self._accelerator.autocast()] * (self._accelerator.mixed_precision == "fp16")
        is_finite = True
        for context in contexts:
            with stepping_aside("the check for an overflow of float16"), context, evaluating(model):
                is_finite &= bool(logits_of(model, [probe_ids(self._tokenizer)]).isfinite().all())
        if contexts and not all(gather_object([is_finite])):
            raise InputError(
                "This model's output is not finite in float16, whose largest number is 65,504. Gemma 3 is known to "
                "pass that. Use float32: `--dtype float32 --bf16 false --fp16 false` for a recipe, and in a script "
                "`from_pretrained(name, dtype=torch.float32)` with `bf16=False, fp16=False`."
            )

    @contextmanager
    def watching_first_loss(self, model: Any) -> Iterator[None]:
        """Notice noise that `disable_dropout` has missed. Only a forward pass that draws random numbers is probed."""
        is_watched = self._args.disable_dropout and not self._args.neftune_noise_alpha and model.training
        if self._has_watched_a_loss or not is_watched:
            yield
            return
        self._has_watched_a_loss = True
        before = _random_state(self._accelerator.device)
        yield
        if _random_state(self._accelerator.device) != before and not is_sharded(model):
            rows = [probe_ids(self._tokenizer)]
            is_noisy = False
            with stepping_aside("the check for dropout"):
                is_noisy = not torch.equal(logits_of(model, rows), logits_of(model, rows))
            if is_noisy:
                self._ranks.warn_once(
                    "`disable_dropout` is on, yet the model gives another output each time that it is called in "
                    "training mode. Look in `model.config` for a noise such as `router_jitter_noise`, and turn it "
                    "off with `from_pretrained(name, router_jitter_noise=0.0)`."
                )

    def check_loss(self, loss: torch.Tensor) -> None:
        if torch.is_grad_enabled() and not loss.requires_grad:
            raise InputError(_NO_GRADIENT)

    def check_gradient(self, optimizer: Any) -> None:
        """Before the first optimizer step. Even a batch without any signal leaves a gradient, of zeros."""
        if self._has_seen_a_gradient:
            return
        self._has_seen_a_gradient = True
        if self._accelerator.distributed_type == "DEEPSPEED" or self._names(optimizer, _STEPS_IN_BACKWARD):
            return
        parameters = (parameter for group in optimizer.param_groups for parameter in group["params"])
        if not any(gather_object([any(parameter.grad is not None for parameter in parameters)])):
            raise InputError(_NO_GRADIENT)

    def _names(self, optimizer: Any, words: tuple[str, ...]) -> bool:
        """Whether the optimizer's name, or a setting of it that is on, holds one of the words."""
        inner = getattr(optimizer, "optimizer", optimizer)
        settings = [name for name, value in (vars(inner) | getattr(inner, "defaults", {})).items() if value is True]
        description = " ".join([type(inner).__name__, str(self._args.optim), *settings]).lower()
        return any(word in description for word in words)


def _holds_float16(model: Any) -> bool:
    """A quantized layer has its weights in integers, and says in which type it computes."""
    return any(parameter.dtype == torch.float16 for parameter in model.parameters()) or any(
        getattr(module, "compute_dtype", None) == torch.float16 for module in model.modules()
    )


def _random_state(device: torch.device) -> list[bytes]:
    module = getattr(torch, device.type, None)
    of_device = [module.get_rng_state(device)] if module and hasattr(module, "get_rng_state") else []
    return [state.numpy().tobytes() for state in (torch.get_rng_state(), *of_device)]
