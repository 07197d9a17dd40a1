"""Trainers on one real vLLM engine, which takes long to start, and a record of what it sampled for them."""

import copy
import os
from collections import Counter

import formula
import pytest
import torch
from accelerate import PartialState
from accelerate.utils import gather_object
from datasets import Dataset
from harness import make_trainer
from sleeping import Sleeper
from trl.generation import vllm_generation

from vlnorm_trl.batches import unpadded
from vlnorm_trl.data.puzzles import distinct_puzzles
from vlnorm_trl.runs import machine
from vlnorm_trl.shipped import model_path

STARTER = model_path("starter")
PUZZLES = Dataset.from_list([{"prompt": f"{list(p.nums)}={p.target}<think>"} for p in distinct_puzzles(24, [3], False)])
RECIPE = [
    *("--config", "quickstart", "--use_vllm", "true", "--vllm_mode", "colocate", "--vllm_enable_sleep_mode", "true"),
    *("--responses_per_step", "16", "--per_device_train_batch_size", "4", "--num_generations", "4"),
    *("--max_completion_length", "60", "--max_steps", "2", "--save_steps", "1", "--max_eval_questions", "2"),
    *("--dataset_train_split", "train[:64]", "--logging_steps", "1", "--lr_scheduler_type", "constant"),
]


# vLLM 0.35 builds Qwen2 and Llama through transformers, where the CPU build would take its own classes.
MODEL_IMPL = os.environ.get("TEST_VLLM_MODEL_IMPL", "transformers")


class SharedEngine:
    """Every trainer gets one engine, which can sleep. Only after `let_go` does `end()` really shut it down."""

    def __init__(self, patch):
        self._start, self._llm, self._launched = vllm_generation.LLM, None, "LOCAL_RANK" in os.environ
        self._kept = pytest.MonkeyPatch()
        patch.setattr(vllm_generation, "LLM", self._engine)
        patch.setattr(machine, "vllm_can_sleep", lambda: True)

    def _engine(self, **options):
        from vllm.distributed import parallel_state

        self.options = options
        if self._llm is None:
            sizes = {
                "max_model_len": 512,
                "max_num_seqs": 256,
                "max_num_batched_tokens": 4096,
                "model_impl": MODEL_IMPL,
            }
            self._llm = self._start(**options | sizes | {"enforce_eager": True, "enable_sleep_mode": False})
            self.sleeper = Sleeper(self._llm)
            for owner, name in (
                (self.sleeper, "shut_down"), (PartialState, "destroy_process_group"),
                (parallel_state, "destroy_model_parallel"), (parallel_state, "destroy_distributed_environment"),
            ):  # fmt: skip
                self._kept.setattr(owner, name, lambda *_: None)
        self._llm.wake_up()
        self.sleeper.calls.clear()
        if not self._launched:  # or the next trainer would wait for others
            for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE"):
                os.environ.pop(name)
        return copy.copy(self._llm)

    def let_go(self):
        self._kept.undo()


def odd_sum(completion_ids, **kwargs):
    return [float(sum(ids) % 2) for ids in completion_ids]


def plain_vllm_trainer(folder, extras=None, **options):
    parts = {"rollout_func": None, "reward_funcs": odd_sum, "train_dataset": PUZZLES, **(extras or {})}
    options = {"use_vllm": True, "vllm_mode": "colocate", "mask_truncated_completions": False, **options}
    return make_trainer(STARTER, folder, extras=parts, **{"vllm_importance_sampling_correction": False} | options)


def vllm_trainer(folder, extras=None, **options):
    """Its `sampled` holds all that the ranks have sampled, as rows for the formula."""
    trainer = plain_vllm_trainer(folder, extras, **options)
    trainer.sampled, generate = [], trainer._generate

    def record(prompts):
        output = generate(prompts)
        trainer.sampled += gather_object(
            [
                {"prompt": list(prompt), "ids": list(ids), "reward": odd_sum([ids])[0], "sampler_logps": logps}
                | {"own_tokens": [1] * len(ids), "masked": False}
                for prompt, ids, logps in zip(output[0], output[1], output[4], strict=True)
            ]
        )
        return output

    trainer._generate = record
    return trainer


def engine_weights(trainer):
    """The values that the engine holds, sorted, since vLLM fuses and pads tensors in its own way."""
    model = trainer.vllm_generation.llm.llm_engine.model_executor.driver_worker.model_runner.model
    return sorted_values(model.parameters())


def sorted_values(parameters):
    values = torch.cat([parameter.detach().bfloat16().flatten() for parameter in parameters]).float()
    return values[values != 0].sort().values


def among(micro_batches):
    """A test for the formula's rows that is true as often as each stands in these batches."""
    left = Counter(tuple(prompt + ids) for batch in micro_batches for prompt, ids in zip(*unpadded(batch), strict=True))

    def take(row):
        left[key := tuple(row["prompt"] + row["ids"])] -= 1
        return left[key] >= 0

    return take


def gap(model, rows):
    """The mean distance of vLLM's log-probabilities from the model's."""
    own = [value for row in rows for value in formula.log_probs(model, row).tolist()]
    theirs = [value for row in rows for value in row["sampler_logps"]]
    return sum(abs(one - other) for one, other in zip(own, theirs, strict=True)) / len(own)
