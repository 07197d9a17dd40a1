"""What is put right in a model before training, because there is only one thing that the user can have meant."""

from typing import Any

import torch
from accelerate.state import AcceleratorState
from accelerate.utils import is_peft_model
from transformers import PreTrainedModel

from ..ranks import logger


def unfreeze_lone_adapter(model: Any, is_main_rank: bool) -> None:
    """`PeftModel.from_pretrained` freezes the adapter that it loads, but for the biases that go with it."""
    if isinstance(model, str) or not is_peft_model(model):
        return
    trained = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    if trained and not (model.active_peft_config.inference_mode and all(name.endswith("bias") for name in trained)):
        return
    if model.active_peft_config.is_prompt_learning:
        return
    model.base_model.set_adapter(model.active_adapters)
    if is_main_rank:
        logger.warning(
            "The adapter was frozen, so it has been made trainable. To do that yourself, load it with "
            "`PeftModel.from_pretrained(base, path, is_trainable=True)`."
        )


def keep_adapters_in_float32(model: torch.nn.Module, given: dict[str, torch.Tensor], is_fsdp: bool) -> None:
    """In 16 bits, a small update is rounded away.

    `model.to(dtype)` casts the adapters too, and so does TRL on a quantized model. `given` has them from before TRL.
    FSDP needs one type in each layer, and makes its own float32 copies.
    """
    if not is_peft_model(model):
        return
    is_quantized = getattr(model, "is_quantized", False)
    for name, parameter in model.named_parameters():
        is_rounded_lora = ".lora_" in name and parameter.element_size() == 2 and not is_fsdp
        if parameter.requires_grad and (is_quantized or is_rounded_lora):
            is_a_layer = ".modules_to_save." in name  # it must suit the layers around it, unless under autocast
            dtype = model.dtype if is_a_layer and AcceleratorState().mixed_precision == "no" else torch.float32
            parameter.data = given.get(name, parameter.data).to(parameter.device, dtype)  # type: ignore[arg-type]


class _DisabledRate(float):
    """It is 0. A config is saved from a deep copy of its values, which has the model's own rate again."""

    rate: float

    def __deepcopy__(self, memo: Any) -> float:
        return self.rate


def disable_all_dropout(model: torch.nn.Module) -> None:
    """TRL finds only `nn.Dropout` layers. Most models keep a rate as a plain number, such as `attention_dropout`."""
    configs = [module.config for module in model.modules() if isinstance(module, PreTrainedModel)]
    for holder in (*model.modules(), *configs):
        if isinstance(holder, torch.nn.Dropout):
            holder.p = 0.0
        for name, value in list(vars(holder).items()):
            if "drop" in name and isinstance(value, float) and 0 < value < 1:
                disabled = _DisabledRate()
                disabled.rate = value
                setattr(holder, name, 0.0 if isinstance(holder, torch.nn.Module) else disabled)
