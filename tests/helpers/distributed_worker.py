"""Launched by tests: runs a command, or trains each scenario and saves the model and the log."""

import json
import os
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import transformers
from accelerate import DistributedType, PartialState
from harness import ALL_OFF, first_token, flat, logged, make_trainer, scripted
from scenarios import KEPT, ONLY_SOME, SCRIPT, SETS, LeaveOneOutTrainer
from torch.distributed.tensor import DTensor
from transformers import Trainer

from vlnorm_trl.cli import main
from vlnorm_trl.errors import RunError

TWICE = {"num_iterations": 2, "max_steps": 2}
# name: (script, the prompts trained on, options)
SCENARIOS = {
    "fast": ({"truncated": {(0, 1)}}, range(3), TWICE),
    "plain": ({"truncated": {(0, 1)}}, range(3), {**TWICE, **ALL_OFF}),
    "skip_only": ({}, range(3), {"regroup_by_tokens": False, "aggregation": "dapo"}),
    "regroup_only": ({}, range(3), {"skip_zero_gradient_rows": False, "aggregation_scope": "group"}),
    "kl_and_sapo": ({}, range(3), {**TWICE, "beta": 0.3, "loss_type": "sapo", "activation_checkpointing": True}),
    # The second rank has only zero advantages, and three rows cannot be shared out evenly.
    "idle_rank": ({"rewards": [[1, 0, 0, 1], [0] * 4, [1] * 4], "truncated": {(0, 1)}}, range(3), TWICE),
    "dynamic": (ONLY_SOME, KEPT, {**TWICE, "dynamic_sampling": True, "dynamic_sampling_backoff": True}),
    # The reference model and the sampling policy score all of a rank's rows at once.
    "shared_prefixes": ({"system": 90}, range(3), {**TWICE, "beta": 0.3, "activation_checkpointing": True}),
    # The middle group lies on both ranks.
    "prompt_mean": ({"truncated": {(0, 1)}}, range(3), {"aggregation": "prompt_mean"}),
    "balanced": ({"truncated": {(0, 1)}}, range(3), {"aggregation": "balanced"}),
}
# Under dynamic sampling, the rows with and without the mask are dealt out anew.
UNEVEN = {"uneven_keys": TWICE, "uneven_keys_dynamic": {**TWICE, "dynamic_sampling": True, "prompts": 6}}


def env_mask_on_one_rank(prompts, trainer):
    output = scripted()(prompts, trainer)
    if trainer.accelerator.process_index == 0:
        output["env_mask"] = [[1] * len(ids) for ids in output["completion_ids"]]
    return output


def allow_fsdp_on_cpus():
    """accelerate turns FSDP on for GPUs only, though FSDP2 itself runs on CPUs."""
    create = Trainer.create_accelerator_and_postprocess

    def as_if_on_gpus(trainer):
        PartialState().distributed_type = DistributedType.MULTI_GPU
        create(trainer)

    Trainer.create_accelerator_and_postprocess = as_if_on_gpus


def allow_bf16_on_cpus():
    transformers.training_args.is_torch_bf16_gpu_available = lambda: True


def allow_deepspeeds_fp16_on_cpus():
    """DeepSpeed asks for a CPU's own float16 instructions. torch computes in float16 without them too."""
    from deepspeed.accelerator.cpu_accelerator import CPU_Accelerator

    CPU_Accelerator.is_fp16_supported = lambda self: True


def master_weights_in_bf16(model, folder, common):
    """DeepSpeed's float32 weights after a plain step, after two of Adam at the paper's rate, and after a resume."""
    from deepspeed.utils import safe_get_full_fp32_param

    def masters(name, resume=None, **options):
        trainer = make_trainer(model, folder / name, bf16=True, **common, **options)
        trainer.train(resume)
        assert trainer.model.dtype == torch.bfloat16
        return flat(safe_get_full_fp32_param(parameter) for parameter in trainer.model.parameters())

    allow_bf16_on_cpus()
    adam = {"optim": "adamw_torch", "learning_rate": 1e-6, "max_steps": 2, "save_strategy": "steps", "save_steps": 1}
    found = {"sgd": masters("sgd"), "adam": masters("adam", **adam)}
    return found | {"resumed": masters("adam_resumed", folder / "adam/checkpoint-1", **adam)}


def gradients_stay_sharded(model, folder, **options):
    """After each backward pass of a step."""
    trainer, found = make_trainer(model, folder, **options), []
    backward = trainer.accelerator.backward

    def noting(*args, **kwargs):
        backward(*args, **kwargs)
        found.append(all(isinstance(parameter.grad, DTensor) for parameter in trainer.model.parameters()))

    trainer.accelerator.backward = noting
    trainer.train()
    return found


def shorten_the_timeout_after_a_save():
    save = Trainer._save_checkpoint

    def save_then_shorten(*args):
        save(*args)
        torch.distributed.distributed_c10d._set_pg_timeout(timedelta(seconds=float(os.environ["TIMEOUT_SECONDS"])))

    Trainer._save_checkpoint = save_then_shorten


def check_updates(model, folder):
    deepspeed = os.environ.get("ACCELERATE_USE_DEEPSPEED") == "true"
    common = {"per_device_train_batch_size": 2, "responses_per_step": 12}
    common |= {"use_cpu": False, "ddp_backend": "gloo"} if deepspeed else {}

    shared_tokens = {}
    for name, (script, prompts, options) in SCENARIOS.items():
        trainer = make_trainer(model, folder / name, script, prompts=12 if prompts is KEPT else 3, **common, **options)
        trainer.train()
        trainer.save_model()
        shared_tokens[name] = logged(trainer, "shared_tokens")[0]

    for name, options in UNEVEN.items():
        trainer = make_trainer(model, folder / name, extras={"rollout_func": env_mask_on_one_rank}, **common, **options)
        trainer.train()
        trainer.save_model()

    trainer = make_trainer(model, folder / "loo", ONLY_SOME, LeaveOneOutTrainer, 12, dynamic_sampling=True, **common)
    trainer.train()
    trainer.save_model()

    def fails_on_one_rank(trainer_state, **kwargs):
        if trainer_state.global_step == 1 and trainer.accelerator.process_index == 1:
            raise ConnectionError("503")
        return first_token(**kwargs)

    trainer = make_trainer(
        model,
        folder / "failed",
        extras={"reward_funcs": fails_on_one_rank},
        max_steps=2,
        optim_args="momentum=1e-9",
        **common,
    )
    with pytest.raises(ConnectionError if trainer.accelerator.process_index else RunError, match="503"):
        trainer.train()

    evaluation = {"eval_strategy": "steps", "eval_steps": 1, "per_device_eval_batch_size": 8}
    trainer = make_trainer(
        model,
        folder / "eval",
        SCRIPT,
        extras={"eval_dataset": SETS, "compute_metrics": lambda number, **_: {"sum": sum(number)}},
        **common,
        **evaluation,
    )
    trainer.train()
    results = {"processes": trainer.accelerator.num_processes, "backend": trainer.accelerator.distributed_type.value}
    results["shared_tokens"] = shared_tokens
    results["eval"] = next(entry for entry in trainer.state.log_history if "eval_avg@4" in entry)

    def poison_first_step(module, inputs, output):
        if output.requires_grad and trainer.state.global_step == 0 and trainer.accelerator.process_index == 1:
            output.register_hook(lambda gradient: gradient * float("nan"))

    trainer = make_trainer(model, folder / "nonfinite", max_steps=2, **common)
    trainer.model.model.norm.register_forward_hook(poison_first_step)
    trainer.train()
    trainer.save_model()
    results["skipped_steps"] = logged(trainer, "skipped_steps")

    # FSDP2 cannot load an optimizer that has no state.
    saving = {"save_strategy": "steps", "save_steps": 1, "optim_args": "momentum=1e-9", **common}
    make_trainer(model, folder / "resumed", **saving).train()
    trainer = make_trainer(model, folder / "resumed", max_steps=2, learning_rate=0.25, **saving)
    trainer.train(resume_from_checkpoint=True)
    trainer.save_model()

    trainer = make_trainer(model, folder / "own_loss", **common)
    if trainer.accelerator.process_index == 1:
        trainer._compute_loss = trainer._compute_loss
    trainer.train()
    trainer.save_model()
    results["passes_with_own_loss"] = logged(trainer, "update/passes")

    script = SCENARIOS["idle_rank"][0]
    trainer = make_trainer(model, folder / "filler", script, max_tokens_per_pass=1, **common)
    trainer.train()
    results["entropy_with_filler"] = logged(trainer, "entropy")[0]
    if trainer.is_fsdp_enabled:
        results["sharded"] = [
            gradients_stay_sharded(model, folder / "sharded", **common, **options) for options in ({}, ALL_OFF)
        ]
    if deepspeed:
        results["masters"] = {key: own.tolist() for key, own in master_weights_in_bf16(model, folder, common).items()}
    if trainer.is_world_process_zero():
        (folder / "results.json").write_text(json.dumps(results))
    trainer.end()


if __name__ == "__main__":
    if os.environ.get("ACCELERATE_USE_FSDP") == "true":
        allow_fsdp_on_cpus()
    if os.environ.get("ACCELERATE_USE_DEEPSPEED") == "true" and "--fp16" in sys.argv:
        allow_deepspeeds_fp16_on_cpus()
    if "TIMEOUT_SECONDS" in os.environ:
        shorten_the_timeout_after_a_save()
    if sys.argv[1] in ("train", "check", "eval"):
        allow_bf16_on_cpus()
        sys.exit(main(sys.argv[1:]))
    check_updates(sys.argv[1], Path(sys.argv[2]))
