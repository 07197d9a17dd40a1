"""A step frees its tensors at once. Python's cycle collector cannot see a device's memory, so it may come late."""

import gc

import pytest
import torch
from harness import make_trainer


@pytest.mark.parametrize("options", [{}, {"beta": 0.1}, {"dynamic_sampling": True}])
def test_no_tensor_is_left_in_a_reference_cycle(tiny, tmp_path, options):
    trainer = make_trainer(tiny, tmp_path, max_steps=2, **options)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)  # what only the collector can free goes to `gc.garbage`
    try:
        trainer.train()
        gc.collect()
        shapes = [thing.shape for thing in gc.garbage if type(thing) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert shapes == []
