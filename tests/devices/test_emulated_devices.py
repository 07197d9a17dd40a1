"""Every feature that touches tensors has a case here, on devices that refuse what CUDA refuses.

The emulation changes torch for the whole process, so these tests run by themselves: `pytest tests/devices`.
"""

from on_device import FIRST, READS, SECOND, trainer_on, use, waits_of_both  # isort: skip  (before transformers)

import json
import os
import signal
from functools import partial

import pytest
import torch
from datasets import Dataset
from harness import logged, questions, relative_error, save_tiny_model
from peft import LoraConfig
from transformers import TrainerCallback

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.batches import WEIGHTS


def trained_weights(trainer):
    return torch.cat([p.detach().cpu().flatten() for p in trainer.model.parameters() if p.requires_grad])


def update(trainer, *resume):
    before = trained_weights(trainer)
    trainer.train(*resume)
    change = trained_weights(trainer) - before
    assert 0 < change.norm() < torch.inf
    return change


def device_map(layers, head):
    """As `device_map="auto"` lays a model out. A tied head stays with the embedding."""
    places = {f"model.layers.{number}": SECOND if number >= layers / 2 else FIRST for number in range(layers)}
    places |= {"model.embed_tokens": FIRST, "model.norm": SECOND, "model.rotary_emb": SECOND, "lm_head": head}
    return {"device_map": {name: str(place) for name, place in places.items()}}


MIXES = {
    "with the CPU": lambda on, off: on + off,
    "with the other device": lambda on, off: on + on.to(SECOND),
    "a stack of scalars": lambda on, off: torch.stack([on.sum(), off.sum()]),
    "a device's index into the CPU": lambda on, off: off[on.long()],
    "the other device's mask": lambda on, off: on[on.bool().to(SECOND)],
    "a CPU index in gather": lambda on, off: on.gather(0, off.long()),
    "numpy": lambda on, off: on.numpy(),
    "a CPU generator": lambda on, off: on.multinomial(1, generator=torch.Generator()),
}


@pytest.mark.parametrize("mix", MIXES)
def test_control_the_device_refuses_a_mix(mix):
    with pytest.raises((RuntimeError, TypeError), match="device"):
        MIXES[mix](torch.ones(3, device=FIRST), torch.ones(3))


def test_control_reads_are_counted():
    on, before = torch.ones(3, device=FIRST), READS.total()
    on.sum().item(), on.tolist(), bool(on[0]), on.cpu(), on.nonzero(), on[on > 0], (on + 1)[on.long()]
    assert READS.total() - before == 6


def test_control_weights_left_on_the_host_stop_the_trainer(tiny, tmp_path):
    trainer = trainer_on(FIRST, tiny, tmp_path)
    weigh = trainer._VLNormGRPOTrainer__weigh
    trainer._VLNormGRPOTrainer__weigh = lambda batch: (weighed := weigh(batch)) | {WEIGHTS: weighed[WEIGHTS].cpu()}
    with pytest.raises(RuntimeError, match="same device"):
        trainer.train()


class Doubled(VLNormGRPOTrainer):
    def compute_loss(self, *args, **kwargs):
        return 2 * super().compute_loss(*args, **kwargs)


LONG_PROMPTS = Dataset.from_list([{"prompt": "1+2=3," * 15 + str(n), "number": n} for n in range(8)])
SHARED = {"extras": {"train_dataset": LONG_PROMPTS}, "beta": 0.1}
CASES = {
    "shared prefixes": SHARED,
    "shared prefixes, fp16": SHARED | {"fp16": True, "activation_checkpointing": True},
    "shared prefixes, spread": SHARED | {"model_init_kwargs": device_map(2, SECOND)},
    "plain": {},
    "reference model": {"beta": 0.1, "aggregation": "grpo", "loss_type": "cispo", "epsilon_high": 5.0},
    "dynamic sampling": {"dynamic_sampling": True, "aggregation": "dapo", "max_rows_per_generate": 8},
    "bf16": {"bf16": True, "activation_checkpointing": True},
    "fp16": {"fp16": True},
    "LoRA": {"extras": {"peft_config": LoraConfig(r=4, task_type="CAUSAL_LM")}, "beta": 0.1},
    "off policy": {"steps_per_generation": 8, "max_steps": 3, "loss_type": "vespo", "max_tokens_per_pass": 40},
    "subclass": {"trainer_class": Doubled, "num_iterations": 2, "top_entropy_quantile": 0.5},
    "filters": {"repetition_penalty": 1.2, "top_p": 0.9, "top_k": 20, "aggregation_scope": "group"},
    "balanced, stop string": {"aggregation": "balanced", "generation_kwargs": {"stop": "+"}},
    "no speed-ups": dict.fromkeys(("skip_zero_gradient_rows", "regroup_by_tokens", "trim_padding"), False),
    "spread, tied": {"model_init_kwargs": device_map(2, FIRST), "beta": 0.1},
    "spread, untied": {"model_init_kwargs": device_map(2, SECOND), "beta": 0.1},
    "spread, untied, untrimmed": {"model_init_kwargs": device_map(2, SECOND), "trim_padding": False},
}


@pytest.mark.parametrize("case", CASES)
def test_it_samples_and_makes_the_update_of_the_cpu(tmp_path, case):
    model = save_tiny_model("qwen2", tmp_path / "model", tie_word_embeddings=case == "spread, tied")
    build = partial(trainer_on, model=model, folder=tmp_path, **CASES[case])
    update(sampling := build(FIRST, max_steps=1))
    assert "shared" not in case or logged(sampling, "shared_tokens")[0] > 0.8
    expected = update(build("cpu", scripted=True, fp16=False, model_init_kwargs=None))
    assert relative_error(update(build(FIRST, scripted=True)), expected) < (0.1 if "16" in case else 1e-4)


def test_evaluation_equals_the_cpus(tiny, tmp_path):
    extras = {"eval_dataset": {"a": questions(8), "b": questions(3)}}
    on, off = (trainer_on(device, tiny, tmp_path, True, extras).evaluate() for device in (FIRST, "cpu"))
    untimed = {key: value for key, value in off.items() if "time" not in key and "second" not in key}
    assert {key: on[key] for key in untimed} == pytest.approx(untimed, abs=1e-5)


def test_two_tasks_and_a_stop_inside_a_batch(tiny, tmp_path):
    def other_task(number, completion_ids, **_):
        return [None if n % 2 else float(sum(ids) % 2) for n, ids in zip(number, completion_ids, strict=True)]

    def odd_rows(number, completion_ids, **_):
        return [float(sum(ids) % 2) if n % 2 else None for n, ids in zip(number, completion_ids, strict=True)]

    class Preempt(TrainerCallback):
        def on_step_begin(self, *args, **kwargs):
            os.kill(os.getpid(), signal.SIGTERM)

    options = {"steps_per_generation": 8, "enable_jit_checkpoint": True, "dynamic_sampling": True}

    def build():  # which seeds the shuffle, so each is trained before the next is built
        return trainer_on(FIRST, tiny, tmp_path, True, {"reward_funcs": [odd_rows, other_task]}, **options)

    whole = update(build())
    stopped = build()
    stopped.add_callback(Preempt)
    stopped.train()
    assert relative_error(update(build(), f"{stopped.args.output_dir}/checkpoint-1"), whole) < 1e-6


def test_resume(tiny, tmp_path):
    options = {"save_strategy": "steps", "save_steps": 1, "optim": "adamw_torch", "dynamic_sampling": True}
    whole, resumed = (trainer_on(FIRST, tiny, tmp_path, learning_rate=1e-2, **options) for _ in range(2))
    assert relative_error(update(whole), update(resumed, f"{whole.args.output_dir}/checkpoint-1")) < 1e-6


@pytest.mark.parametrize("layers", [2, 6])
def test_host_reads_and_uploads_stay_near_those_of_trl(tmp_path, layers):
    stock, ours = waits_of_both(layers, tmp_path)
    # TRL's shuffle and sort upload an index for each of a batch's entries, and ours has four more.
    allowed = stock | {"blocking uploads a step": stock["blocking uploads a step"] + 2 * 4}
    assert {name: count for name, count in ours.items() if not 0 < count <= allowed[name]} == {}


SMALL = "--config quickstart --max_eval_questions 1 --num_generations 4 --responses_per_step 8 "
SMALL += "--per_device_train_batch_size 8 --max_completion_length 64"
LORA = "--bf16 true --activation_checkpointing true --use_peft true --beta 0.05"
SPREAD = "--model_init_kwargs " + json.dumps(device_map(4, FIRST), separators=(",", ":"))
COMMANDS = {
    "train, eval": [f"train {SMALL} {LORA} --output_dir run --max_steps 1 --eval_strategy no", "eval --model run"],
    "check": [f"check {SMALL} {SPREAD} --responses_per_step 16"],
    "variance": [f"variance {SMALL} {SPREAD} --output_dir probe --prompts 1 --responses 16 --parameters q_proj"],
}


@pytest.mark.parametrize("name", COMMANDS)
def test_commands(vlnorm, name):
    for line in COMMANDS[name]:
        use(FIRST)
        READS.clear()
        code, out, error = vlnorm(*line.split())
        assert code == 0, out + error
        assert any("decoding" in place for place in READS), "it did not decode on the device"
