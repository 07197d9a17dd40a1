"""Models and trainers as a user's own script or notebook would make them."""

import torch
import transformers
from harness import load, make_trainer
from peft import LoraConfig, PeftModel, get_peft_model

from vlnorm_trl.shipped import model_path

PROBE = torch.tensor([[20, 10, 21, 28]])


def tokenizer(chat_template=None):
    return transformers.AutoTokenizer.from_pretrained(model_path("starter"), chat_template=chat_template)


def lora(**options):
    return LoraConfig(**{"r": 4, "target_modules": "all-linear", "task_type": "CAUSAL_LM"} | options)


def first_stage(base, folder, spread=0.1, **options):
    """Saves an adapter that changes the model, as supervised training would."""
    torch.manual_seed(1)
    model = get_peft_model(load(base), lora(**options))
    for name, parameter in model.named_parameters():
        if "lora_" in name:
            parameter.data.normal_(0, spread)
    model.save_pretrained(folder)
    return str(folder)


def merged_first_stage(base, folder, spread=0.1):
    return PeftModel.from_pretrained(load(base), first_stage(base, folder, spread)).merge_and_unload()


def trainer_for(model, folder, adapter=None, extras=None, **options):
    extras = {"peft_config": adapter, "processing_class": tokenizer()} | (extras or {})
    return make_trainer(model, folder, extras=extras, **{"learning_rate": 0.1} | options)


@torch.no_grad()
def logits(model):
    return model.eval()(input_ids=PROBE).logits.float()


def our_warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.name.startswith("vlnorm")]
