"""Shared prefixes give the formula's gradient and `generate`'s output, or step aside."""

import copy
from functools import partial
from types import SimpleNamespace

import formula
import pytest
import torch
from harness import DEVICE, END, TOLERANCE, load, logged, make_trainer, relative_error, save_tiny_model, update_of
from peft import LoraConfig, get_peft_model
from transformers import GenerationConfig
from trl import GRPOTrainer

from vlnorm_trl import VLNormGRPOTrainer
from vlnorm_trl.prefixes.sharing import PrefixSharing
from vlnorm_trl.sampling.decoding.loop import decode

SCRIPT = {"system": 90, "tool_output": True, "truncated": {(0, 1)}}
SIZES = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3}
SOUND = {
    "qwen2": {},
    "gpt2": {},
    "mistral": {"sliding_window": 7},
    "gemma3_text": {"sliding_window": 7, "head_dim": 8, "layer_types": ["sliding_attention", "full_attention"]},
    "qwen3_moe": {"num_experts": 2, "num_experts_per_tok": 2, "moe_intermediate_size": 8, "router_aux_loss_coef": 0.0},
}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return {kind: save_tiny_model(kind, tmp_path_factory.mktemp(kind), **sizes) for kind, sizes in SOUND.items()}


def error_against_formula(model, folder, steps=1, **options):
    reference = copy.deepcopy(model)
    reference.set_experts_implementation("eager")  # the others lack float64
    expected = formula.update(reference, formula.batch_of(range(3), **SCRIPT), steps, **options)
    trainer = make_trainer(model, folder, SCRIPT, max_steps=steps, num_iterations=steps, **SIZES | options)
    return relative_error(update_of(trainer), expected), trainer


@pytest.mark.on_the_gpu
@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("kind", SOUND)
def test_the_gradient_is_the_formulas(sound, tmp_path, kind, checkpointing):
    error, trainer = error_against_formula(load(sound[kind]), tmp_path, activation_checkpointing=checkpointing)
    assert error < TOLERANCE and logged(trainer, "shared_tokens")[0] > 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 2, "beta": 0.3, "learning_rate": 0.2},
        {"steps": 2, "learning_rate": 0.2, "pad_to_multiple_of": 16},
        {"max_tokens_per_pass": 250},
        {"regroup_by_tokens": False, "skip_zero_gradient_rows": False},
        {"activation_checkpointing": True, "activation_checkpointing_kwargs": {"use_reentrant": True}},
    ],
    ids=str,
)
def test_the_sampling_policy_the_reference_and_other_options(sound, tmp_path, options):
    error, trainer = error_against_formula(load(sound["mistral"]), tmp_path, **options)
    assert error < TOLERANCE and logged(trainer, "shared_tokens")[0] > 0.5


@pytest.mark.on_the_gpu
def test_lora(tiny, tmp_path):
    model = get_peft_model(load(tiny), LoraConfig(target_modules="all-linear", init_lora_weights=False))
    error, trainer = error_against_formula(model, tmp_path, activation_checkpointing=True)
    assert error < TOLERANCE and logged(trainer, "shared_tokens")[0] > 0.5


def test_each_pass_reads_the_system_prompt_once_and_the_log_says_what_that_saved(tiny, tmp_path):
    script = {"system": 90, "lengths": [[3] * 4], "rewards": [[1, 0, 0, 1]]}
    trainer, reads = make_trainer(tiny, tmp_path, script, beta=0.1, max_steps=2, prompts=6, **SIZES), []
    for model in (trainer.model, trainer.ref_model):
        model.get_input_embeddings().register_forward_hook(lambda _, ids, out: reads.append(ids[0].numel()))
    trainer.train()
    rows = [row["prompt"] + row["ids"][:-1] for row in formula.batch_of(range(3, 6), **script)]
    nodes = len({tuple(row[:end]) for row in rows for end in range(1, len(row) + 1)})
    assert reads[-2:] == [nodes, nodes]  # the reference model, then the update
    assert logged(trainer, "shared_tokens")[1] == pytest.approx(1 - nodes / sum(map(len, rows)))


@pytest.mark.parametrize("packs", [True, False])
def test_the_step_time_is_split(tiny, tmp_path, monkeypatch, packs):
    now = [0.0]
    monkeypatch.setattr("vlnorm_trl.update.step_meter.time", type("Clock", (), {"perf_counter": lambda: now[0]}))

    def taking(seconds, call):
        return lambda *args, **kwargs: (now.append(now.pop() + seconds), call(*args, **kwargs))[1]

    trainer = make_trainer(tiny, tmp_path, regroup_by_tokens=packs, skip_zero_gradient_rows=packs)
    trainer.rollout_func, trainer.reward_funcs = taking(100, trainer.rollout_func), [taking(10, *trainer.reward_funcs)]
    trainer.accelerator.backward = taking(1, trainer.accelerator.backward)
    trainer.train()
    sampling, rewards, update = (logged(trainer, f"step_time/{part}")[0] for part in ("sampling", "rewards", "update"))
    passes = logged(trainer, "update/passes")[0] if packs else 1
    assert (sampling, rewards, update, logged(trainer, "step_time")) == (100, 10, passes, [110 + passes])


@pytest.mark.on_the_gpu
@pytest.mark.parametrize("kind", SOUND)
def test_decoding_reads_the_system_prompt_once(sound, kind):
    model = load(sound[kind]).to(DEVICE)
    own = torch.randint(250, (4, 6), generator=torch.Generator().manual_seed(0))
    rows = [[END] * cut + list(range(30, 90)) + own[cut, cut:].tolist() for cut in range(4) for _ in range(2)]
    ids, reads = torch.tensor(rows, device=DEVICE), []
    config = GenerationConfig(max_new_tokens=12, eos_token_id=END, pad_token_id=END)
    generate = partial(model.generate, input_ids=ids, attention_mask=(ids != END).long(), generation_config=config)
    expected = generate()
    sharing = PrefixSharing(
        model, SimpleNamespace(share_prefixes=True, torch_compile=False, neftune_noise_alpha=None), is_vlm=False
    )
    sharing.probe(model, ids.device)
    model.get_input_embeddings().register_forward_hook(lambda _, ids, out: reads.append(ids[0].numel()))
    assert torch.equal(generate(custom_generate=partial(decode, sharing=sharing)), expected)
    assert reads[0] == 60 + 6 + 5 + 4 + 3


# Where it would be wrong


def with_a_faint_shift(model):
    """No config tells of it, and it moves the output by less than rounding does."""
    model.model.layers[0].mlp.register_forward_hook(lambda _, __, out: out + 1e-9 * out.cumsum(1))


def with_positions_by_place(model):
    def ignore(_, args, kwargs):
        return args, kwargs | {"position_ids": None}

    model.model.register_forward_pre_hook(ignore, with_kwargs=True)


@pytest.mark.parametrize(
    ("kind", "sizes", "change", "cause"),
    [
        ("lfm2", {"layer_types": ["conv", "full_attention"]}, None, "`conv` layers"),
        ("bloom", {}, None, "mixes tokens in its own way"),
        ("qwen2", {}, lambda model: model.set_attn_implementation("eager"), "attn_implementation: eager"),
        ("qwen2", {}, with_a_faint_shift, "mixes tokens outside attention"),
        ("qwen2", {}, with_positions_by_place, "other results on a tree"),
    ],
)
def test_it_steps_aside(tmp_path, kind, sizes, change, cause):
    model = load(save_tiny_model(kind, tmp_path / "model", **sizes))
    if change:
        change(model)
    error, trainer = error_against_formula(model, tmp_path)
    assert error < TOLERANCE and logged(trainer, "shared_tokens") == [0]
    assert cause in trainer._vlnorm.prefix_sharing.obstacle


def test_a_reference_model_with_another_attention_gets_rows(tiny, tmp_path):
    trainer = make_trainer(tiny, tmp_path, SCRIPT, beta=0.3, **SIZES)
    trainer.ref_model.set_attn_implementation("eager")
    trainer.train()
    assert logged(trainer, "kl")[0] < 1e-8


@pytest.mark.parametrize(("limit", "is_passed"), [(110, True), (200, False)])
def test_longrope_keeps_trls_micro_batches_once_a_row_passes_its_limit(tmp_path, caplog, limit, is_passed):
    rope = {"rope_type": "longrope", "rope_theta": 1e4, "short_factor": [1.0] * 4, "long_factor": [8.0] * 4}
    sizes = {"max_position_embeddings": 400, "original_max_position_embeddings": limit, "pad_token_id": END}
    model = save_tiny_model("phi3", tmp_path / "model", rope_parameters=rope, **sizes)
    small, large = (
        update_of(make_trainer(model, tmp_path, SCRIPT, max_tokens_per_pass=budget, **SIZES)) for budget in (1, 4096)
    )
    assert relative_error(small, large) < 1e-4
    assert ("rope_type: longrope" in caplog.text) == is_passed


def test_an_activated_lora_trains_as_under_trl(tiny, tmp_path):
    def update(trainer_class):
        adapter = LoraConfig(task_type="CAUSAL_LM", alora_invocation_tokens=[16], init_lora_weights=False)
        torch.manual_seed(0)
        extras = {"rollout_func": None, "reward_funcs": lambda number, **_: [n % 2.0 for n in range(len(number))]}
        options = {"loss_type": "dapo", "max_completion_length": 6, "mask_truncated_completions": False}
        return update_of(
            make_trainer(get_peft_model(load(tiny), adapter), tmp_path, None, trainer_class, 3, extras, **options)
        )

    assert relative_error(update(VLNormGRPOTrainer), update(GRPOTrainer)) < 1e-4
