"""Tiny models, and trainers whose rollouts are scripted, so that any two can be given the same ones."""

import os
import random

import torch
import transformers
from datasets import Dataset
from trl import GRPOConfig

from vlnorm_trl import VLNormGRPOConfig, VLNormGRPOTrainer
from vlnorm_trl.shipped import model_path
from vlnorm_trl.trl_internals.versions import with_installed_names

# `make test-gpu` sets these for the tests that are marked `on_the_gpu`.
DEVICE, PRECISION = os.environ.get("TEST_DEVICE", "cpu"), os.environ.get("TEST_PRECISION", "float32")
TOLERANCE = 1e-4 if PRECISION == "float32" else 0.1  # of a gradient's relative error

END, RIGHT, WRONG = 256, 1, 2
GROUP, MAX_LENGTH = 4, 40
# With three groups on two processes, the middle one is split and the second process has far longer responses.
LENGTHS = [[2, 3, 5, 4], [3, 6, 31, 17], [40, 9, 25, 33]]
REWARDS = [[1, 0, 0, 1], [0, 1, 0, 0], [1, 1, 1, 1]]
SPEED_UPS = (
    "skip_zero_gradient_rows",
    "regroup_by_tokens",
    "trim_padding",
    "retire_finished_rows",
    "share_prefill",
    "share_prefixes",
    "read_prompts_once",
)
ALL_OFF = dict.fromkeys(SPEED_UPS, False)


def save_tiny_model(kind, folder, **sizes):
    transformers.set_seed(0)
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, **sizes}
    if kind != "gpt2":
        sizes = {"intermediate_size": 32, "num_key_value_heads": 1} | sizes
    config = transformers.AutoConfig.for_model(
        kind, vocab_size=264, eos_token_id=END, bos_token_id=END, initializer_range=0.2, **sizes
    )
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(model_path("starter")).save_pretrained(folder)
    return str(folder)


def load(folder, **options):
    return transformers.AutoModelForCausalLM.from_pretrained(folder, **options).eval()


def response(number, member, lengths=LENGTHS, rewards=REWARDS, truncated=(), tool_output=False, system=0):
    """Response `member` to prompt `number`. Its first token is its reward. All prompts share `system` tokens."""
    rng = random.Random(number * 100 + member)
    length, reward = lengths[number % len(lengths)][member], rewards[number % len(rewards)][member]
    cut = (number, member) in truncated
    ids = [RIGHT if reward else WRONG, *(rng.randrange(3, 200) for _ in range(length - 2)), 7 if cut else END]
    return {
        "prompt": [*range(30, 30 + system), 200 + number, *range(10, 11 + 3 * (number % 3))],
        "ids": ids,
        "reward": float(reward),
        "own_tokens": [int(not (tool_output and 1 <= position < length // 2)) for position in range(length)],
        "masked": cut,
    }


def scripted(**script):
    def rollout(prompts, trainer):
        first = trainer.accelerator.process_index * len(prompts)
        rows = [response(int(prompt), (first + row) % GROUP, **script) for row, prompt in enumerate(prompts)]
        output = {
            "prompt_ids": [r["prompt"] for r in rows],
            "completion_ids": [r["ids"] for r in rows],
            "logprobs": None,
        }
        return output | ({"env_mask": [r["own_tokens"] for r in rows]} if script.get("tool_output") else {})

    return rollout


def first_token(completion_ids, **kwargs):
    return [float(ids[0] == RIGHT) for ids in completion_ids]


def questions(count):
    return Dataset.from_dict({"prompt": [str(n) for n in range(count)], "number": list(range(count))})


def make_trainer(model, folder, script=None, trainer_class=VLNormGRPOTrainer, prompts=3, extras=None, **options):
    """One plain SGD step over one generation batch of three groups, unless `options` say otherwise."""
    settings = {
        "num_generations": GROUP,
        "per_device_train_batch_size": 12,
        "max_completion_length": MAX_LENGTH,
        "mask_truncated_completions": True,
        "shuffle_dataset": False,
        "max_steps": 1,
        "optim": "sgd",
        "learning_rate": 1.0,
        "lr_scheduler_type": "constant",
        "max_grad_norm": 0.0,
        "disable_dropout": True,
        "bf16": PRECISION == "bf16",
        "fp16": PRECISION == "fp16",
        "use_cpu": DEVICE == "cpu",
        "activation_checkpointing": False,
        "logging_steps": 1,
        "save_strategy": "no",
        "disable_tqdm": True,
        **options,
    }
    args = (VLNormGRPOConfig if issubclass(trainer_class, VLNormGRPOTrainer) else GRPOConfig)(
        str(folder), **with_installed_names(settings)
    )
    parts = {"reward_funcs": first_token, "train_dataset": questions(prompts), "rollout_func": scripted(**script or {})}
    return trainer_class(model, args=args, **parts | (extras or {}))


def flat(tensors):
    return torch.cat([tensor.detach().cpu().flatten().double() for tensor in tensors])


def update_of(trainer):
    """Weights before training minus weights after. For one SGD step at rate 1, that is the gradient."""
    before = flat(trainer.model.parameters())
    trainer.train()
    return before - flat(trainer.model.parameters())


def relative_error(actual, expected):
    assert expected.norm() > 0
    return float((actual - expected).norm() / expected.norm())


def logged(trainer, key):
    return [entry[key] for entry in trainer.state.log_history if key in entry]
