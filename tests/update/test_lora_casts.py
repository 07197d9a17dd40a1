from contextlib import nullcontext

import pytest
import torch
from harness import load, make_trainer, update_of
from peft import LoraConfig, get_peft_model

from vlnorm_trl.update import step


def update_and_saved_bytes(tiny, folder, **options):
    torch.manual_seed(0)
    model = get_peft_model(load(tiny).bfloat16(), LoraConfig(target_modules="all-linear", init_lora_weights=False))
    saved = {}

    def keep(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        update = update_of(make_trainer(model, folder, **options))
    assert not any("_cast_input_dtype" in vars(module) for module in model.modules())
    return update, sum(tensor.untyped_storage().nbytes() for tensor in saved.values())


@pytest.mark.parametrize("options", [{"bf16": True}, {"bf16": True, "activation_checkpointing": True}, {}], ids=str)
def test_the_gradient_is_the_one_with_pefts_casts(tiny, tmp_path, monkeypatch, options):
    update, saved_bytes = update_and_saved_bytes(tiny, tmp_path, **options)
    monkeypatch.setattr(step, "without_round_trip_casts", lambda model: nullcontext())
    expected, pefts_bytes = update_and_saved_bytes(tiny, tmp_path, **options)
    assert expected.any()
    assert torch.equal(update, expected)
    assert (saved_bytes < pefts_bytes) == (options == {"bf16": True})
