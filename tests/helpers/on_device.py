"""Trainers on the emulated device, and counts of how often they would make a host wait for it."""

import contextlib
import functools
import os
import random
import tempfile
from collections import Counter
from unittest import mock

from strict_device import READS, UPLOADS  # isort: skip  (before transformers)

import peft.utils.save_and_load
import safetensors.torch
import torch
import transformers
import trl.trainer.utils
from harness import END, make_trainer, save_tiny_model
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOTrainer

FIRST, SECOND = torch.device("emu:0"), torch.device("emu:1")
END_TOKENS = [END, *range(0, 250, 12)]

# The libraries know devices by name. As on CUDA, TRL's head then picks out the scored positions, but without Triton.
trl.trainer.utils._use_triton = lambda device: device.type == "emu"
transformers.training_args.is_torch_bf16_gpu_available = lambda: True
transformers.modeling_utils.kernelize = lambda *_, **__: None
peft.utils.save_and_load.safe_load_file = lambda file, device: {
    name: tensor.to(device) for name, tensor in safetensors.torch.load_file(file).items()
}


def use(device):
    os.environ.pop("ACCELERATE_MIXED_PRECISION", None)
    os.environ["ACCELERATE_TORCH_DEVICE"] = str(device)


def half_without_signal(number, completion_ids, **_):
    return [float(n % 2 and sum(ids) % 2) for n, ids in zip(number, completion_ids, strict=True)]


def scripted_generate(input_ids, **_):
    rows = []
    for number, ids in enumerate(input_ids.tolist()):
        draw = random.Random(str((ids[-1], number % 4)))
        rows.append(([draw.randint(1, 11) for _ in range(draw.randint(2, 14))] + [END] * 12)[:12])
    return torch.cat([input_ids, input_ids.new_tensor(rows)], 1)


def trainer_on(device, model, folder, scripted=False, extras=None, **options):
    use(device)
    settings = {"max_steps": 2, "max_completion_length": 12, "mask_truncated_completions": False, "learning_rate": 0.1}
    settings |= {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 4, "use_cpu": device == "cpu"}
    settings |= {"generation_kwargs": {"eos_token_id": END_TOKENS}, "report_to": "none"}
    extras = {"rollout_func": None, "reward_funcs": half_without_signal, **(extras or {})}
    trainer = make_trainer(model, tempfile.mkdtemp(dir=folder), prompts=8, extras=extras, **settings | options)
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.eos_token_ids = END_TOKENS
    if scripted:
        trainer.model.generate = scripted_generate
    assert trainer.model.device == trainer.accelerator.device == torch.device(device)
    return trainer


@contextlib.contextmanager
def counting(owner, name):
    """Totals of the calls of a method, and of the reads and uploads inside them."""
    real, totals = getattr(owner, name), Counter()

    @functools.wraps(real)
    def counted(*args, **kwargs):
        reads, uploads = READS.total(), UPLOADS.total()
        result = real(*args, **kwargs)
        totals.update(calls=1, reads=READS.total() - reads, uploads=UPLOADS.total() - uploads)
        return result

    with mock.patch.object(owner, name, counted):
        yield totals


def waits(trainer_class, layers, folder):
    """A step's are those outside making its generation batch. A micro-batch's are its share of those."""
    model = save_tiny_model("qwen2", tempfile.mkdtemp(dir=folder), num_hidden_layers=layers)
    build = functools.partial(trainer_on, FIRST, model, folder, trainer_class=trainer_class)
    trainer = build(max_steps=1, max_completion_length=64, per_device_train_batch_size=8, bf16=True)
    with counting(trainer.model, "generate") as generating:
        trainer.train()
    tokens = trainer.state.log_history[0]["completions/max_length"]

    trainer = build(scripted=True, max_steps=3)
    batch = "_generate_and_score_completions"
    if trainer_class is VLNormGRPOTrainer:
        batch = "_VLNormGRPOTrainer__make_generation_batch"
        trainer._vlnorm.find_override = lambda methods: None  # or the counting would pass for an override
    with (
        counting(trainer, "training_step") as steps,
        counting(trainer, batch) as batches,
        counting(trainer.accelerator, "backward") as passes,
    ):
        trainer.train()
    training = steps - batches
    return {
        "reads a token": generating["reads"] / tokens,
        "reads a micro-batch": training["reads"] / passes["calls"],
        "reads a step": training["reads"] / 3,
        "blocking uploads a step": training["uploads"] / 3,
    }


def waits_of_both(layers, folder):
    return waits(GRPOTrainer, layers, folder), waits(VLNormGRPOTrainer, layers, folder)
