import json
import shutil
import subprocess
import sys

import pytest
import yaml
from accelerate.commands.config.config_args import load_config_from_file
from harness import load, logged, make_trainer
from trl import GRPOTrainer

from vlnorm_rewards import countdown_reward, math_reward
from vlnorm_trl import VLNormGRPOConfig, shipped
from vlnorm_trl.errors import InputError
from vlnorm_trl.recipe.settings import load_recipe, recipe_values

RECIPES = [name for name in shipped.files(shipped.RECIPES) if name != "paper_base"]
PAPER = [
    name
    for name in RECIPES
    if name.startswith(("countdown", "math", "dapo")) and not name.endswith(("lora", "smoke", "chat", "segments"))
]


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_every_recipe_runs_a_step_with_tiny_parts(vlnorm, tiny, tmp_path, name):
    rows = [{"nums": [n, 2, 3], "target": n + 5, "problem": f"{n}+5?", "answer": n + 5} for n in range(8)]
    rows = [row | {"message": row["problem"]} for row in rows]
    (tmp_path / "rows.json").write_text(json.dumps(rows))
    values = recipe_values(name)
    group = values["num_generations"]
    if values.get("chat_prompts") or isinstance(values.get("prompt_template"), list):
        tiny = shutil.copytree(tiny, tmp_path / "chat")
        (tiny / "chat_template.jinja").write_text("{% for message in messages %}{{ message.content }}{% endfor %}")
    code, _, error = vlnorm(
        *("train", "--config", name, "--model_name_or_path", tiny, "--use_vllm", "false", "--output_dir", "run"),
        *("--dataset_name", "rows.json", "--eval_datasets", "{a: rows.json}", "--max_eval_questions", 1),
        *("--generation_batch_size", 2 * group, "--responses_per_step", group, "--per_device_train_batch_size", 2),
        *("--max_completion_length", 4, "--max_prompt_length", "none", "--max_steps", 1, "--logging_steps", 1),
        *(
            "--segment_tokens",
            "none",
            "--dynamic_sampling_max_rounds",
            1,
            *(("--soft_punishment_tokens", 2) if "soft" in name else ()),
        ),
    )
    assert code == 0, error
    log = json.loads((tmp_path / "run/trainer_state.json").read_text())["log_history"]
    score = {"mawps_360m": "eval_avg@2", "intents": "eval_avg@4"}.get(name, "eval_avg@8")
    assert [entry["step"] for entry in log if score in entry] == [0, 1]
    step = next(entry for entry in log if "loss" in entry)
    assert ("dynamic_sampling/rounds" in step) == name.startswith("dapo")
    assert (step["reward"] < 0) == ("soft" in name)
    assert (step["weights/max_share"] == 0) == ("overlong" in name and step["completions/clipped_ratio"] == 1)


@pytest.mark.parametrize("devices", [1, 2, 4, 8])
@pytest.mark.parametrize("name", PAPER)
def test_papers_batch_holds_on_any_device_count(name, devices, monkeypatch):
    monkeypatch.setattr(VLNormGRPOConfig, "world_size", devices)
    monkeypatch.setattr("vlnorm_trl.config._launched_processes", lambda: devices)
    args = load_recipe(name, ["--use_vllm", "false"]).training
    assert args.generation_batch_size == 128 * args.num_generations == (1024 if name.startswith("dapo") else 1280)
    assert (
        args.per_device_train_batch_size * devices * args.gradient_accumulation_steps * 4 == args.generation_batch_size
    )
    assert args.steps_per_generation == 4 * args.gradient_accumulation_steps
    assert (args.learning_rate, args.lr_scheduler_type, args.epsilon_high, args.beta) == (1e-6, "constant", 0.3, 0)
    assert not args.vllm_importance_sampling_correction


@pytest.mark.parametrize("name", shipped.files(shipped.ACCELERATE_CONFIGS))
def test_accelerate_reads_every_config(name):
    config = load_config_from_file(str(shipped.find(name, shipped.ACCELERATE_CONFIGS)))
    assert config.num_processes == {"single_gpu": 1, "two_cpu": 2}.get(name, 8)


def test_vllm_gets_room_for_a_full_length_response(monkeypatch):
    monkeypatch.setattr("vlnorm_trl.recipe.launch._is_installed", lambda name: True)
    assert load_recipe("math_3b").training.vllm_max_model_length == 1024 + 3072
    assert load_recipe("dapo", ["--max_completion_length", "8192"]).training.vllm_max_model_length == 256 + 8192
    for too_small, cause in (("3300", "need 3328"), ("3072", "no room for a prompt")):
        with pytest.raises(InputError, match=cause):
            load_recipe("dapo", ["--vllm_max_model_length", too_small])


def test_run_folder_and_its_recipe_repeat_the_run(vlnorm, small_run, tmp_path):
    code, out, _ = vlnorm(
        "train", *small_run, "--model_name_or_path", "starter", "--max_completion_length", 90, "--output_dir", "a"
    )
    assert code == 0
    for expected in ("before (step 0)", "after (step 2)", "eval_avg@8", "eval_pass@8", "<answer>"):
        assert expected in out
    assert "extends" not in yaml.safe_load((tmp_path / "a/recipe.yaml").read_text())
    assert vlnorm("train", "--config", "a/recipe.yaml", "--output_dir", "b")[0] == 0
    assert (load("a").lm_head.weight == load("b").lm_head.weight).all()


def test_values_mean_what_the_user_meant(tmp_path):
    text = """extends: quickstart
learning_rate: 1e-6
beta: 1.0e-6
max_steps: 1e3
eval_strategy: no
save_strategy: none
scale_rewards: no
report_to: none
vl_max_length: none
dynamic_sampling: no
run_name: 007
hub_model_id: "none"
reward_weights: [1, 1e-1]
generation_kwargs: {min_p: 1e-2, do_sample: yes}
"""
    (tmp_path / "r.yaml").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    values = recipe_values(
        str(tmp_path / "r.yaml"), ["--vl-alpha=0.5", "--no_share_prefill", "--reward_funcs", "a.b", "c.d"]
    )
    expected = {
        "learning_rate": 1e-6, "beta": 1e-6, "max_steps": 1000, "eval_strategy": "no", "save_strategy": "no",
        "scale_rewards": "none", "report_to": "none", "vl_max_length": None, "dynamic_sampling": False,
        "run_name": "007", "hub_model_id": "none", "reward_weights": [1.0, 0.1], "vl_alpha": 0.5,
        "generation_kwargs": {"min_p": 0.01, "do_sample": True}, "share_prefill": False,
        "reward_funcs": ["a.b", "c.d"], "task": "countdown",
    }  # fmt: skip
    assert {key: values[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("learning_rat: 1", "`learning_rat` is not a recipe key. The nearest valid one is `learning_rate`"),
        ("vl_alpha: 1.5", "`vl_alpha` is 1.5, but must be from 0 to 1"),
        ("max_steps: many", "`max_steps` is 'many', but must be a whole number"),
        ("task: maths", "`math`"),
        ("lr_scheduler_type: const", "`constant`"),
        ("seed: 1\nseed: 2", "line 3: `seed` is set twice"),
        ("seed: [1", "not valid YAML"),
        ("prompt_template: {nums}={target}", "put quotes"),
        ("prompt_template: '{nums}'", "lacks {target}"),
        ("per_device_train_batch_size: 7", "does not divide"),
        ("num_generations: 7", "must be divisible by `num_generations`"),
        ("dataset_name: missing.jsonl", "missing.jsonl does not exist"),
        ("dataset_name: owner/absent", "the Hub did not give it"),
        ("dataset_train_split: train[:3]", "has 3 training rows"),
        ("model_name_or_path: owner/absent", "cannot be loaded"),
        ("max_completion_length: 5000", "no room for a prompt"),
        ("reward_funcs: absent.reward", "No module named 'absent'"),
        ("reward_funcs: vlnorm_rewards.math_rewards", "`math_reward`"),
        ("metric_for_best_model: avg@4", "`avg@8`"),
        ("use_vllm: true", "--use_vllm false"),
        ("deepspeed: ds.json", "DeepSpeed is not installed"),
    ],
)
def test_bad_recipes_fail_briefly_before_a_model_loads(vlnorm, tmp_path, monkeypatch, lines, cause):
    monkeypatch.setattr("vlnorm_trl.recipe.assembly.VLNormGRPOTrainer", lambda **_: pytest.fail("the model would load"))
    monkeypatch.setattr("vlnorm_trl.recipe.assembly.load_model", lambda *_: pytest.fail("the model would load"))
    monkeypatch.setattr("vlnorm_trl.recipe.launch._is_installed", lambda name: False)
    (tmp_path / "r.yaml").write_text(f"extends: quickstart\n{lines}\n")
    code, _, error = vlnorm("train", "--config", "r.yaml")
    assert code == 2
    assert cause in error
    assert len(error.splitlines()) <= 3


def test_missing_recipe_and_cycle(vlnorm, tmp_path):
    (tmp_path / "a.yaml").write_text("extends: b.yaml")
    (tmp_path / "b.yaml").write_text("extends: a.yaml")
    assert "a.yaml -> b.yaml -> a.yaml" in vlnorm("train", "--config", "a.yaml")[2]
    assert "`quickstart`" in vlnorm("train", "--config", "quikstart")[2]


def test_find_override_rewards_file_gets_the_extra_columns(vlnorm, small_run, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "rewards", raising=False)
    (tmp_path / "rewards.py").write_text("def bonus(level, **kwargs):\n    return [value / 10 for value in level]\n")
    (tmp_path / "rows.json").write_text(json.dumps([{"nums": [n, 2], "target": 5, "level": 3} for n in range(20)]))
    own = ("--reward_funcs", "vlnorm_rewards.countdown_reward", "rewards.bonus", "--dataset_name", "rows.json")
    code, out, _ = vlnorm("train", *small_run, *own, "--eval_datasets", "none", "--output_dir", "run")
    assert (code, "train: 18 rows" in out, "Held out" in out) == (0, True, True)
    log = json.loads((tmp_path / "run/trainer_state.json").read_text())["log_history"]
    assert log[1]["rewards/bonus/mean"] == pytest.approx(0.3)


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize(
    ("result", "cause"), [([1.0], "1 values for 12"), ([float("nan")] * 12, "nan"), (1.0, "1.0 for 12")]
)
def test_broken_reward_is_named(tiny, tmp_path, result, cause, asynchronous):
    def broken(**kwargs):
        return result

    async def broken_later(**kwargs):
        return result

    with pytest.raises(InputError, match=f"`broken.*` returned {cause}"):
        make_trainer(tiny, tmp_path, extras={"reward_funcs": broken_later if asynchronous else broken}).train()


def test_verifiers_work_with_stock_trl(tiny, tmp_path):
    trainer = make_trainer(tiny, tmp_path, None, GRPOTrainer, extras={"reward_funcs": [countdown_reward, math_reward]})
    ids = trainer.processing_class(r"\boxed{6}<answer>1+2+3=6</answer>").input_ids
    trainer.rollout_func = lambda *_: {"prompt_ids": [[5]] * 12, "completion_ids": [ids] * 12, "logprobs": None}
    trainer.train_dataset = trainer.train_dataset.map(
        lambda r: {"nums": [1, 2, 3], "target": 6, "answer": 6 + r["number"]}
    )
    trainer.train()
    assert logged(trainer, "rewards/countdown_reward/mean") == [1]
    assert logged(trainer, "rewards/math_reward/mean") == pytest.approx([1 / 3])


def test_chat_prompts_go_through_the_chat_template(vlnorm, small_run, tmp_path):
    arguments = ("train", *small_run, "--chat_prompts", "--max_completion_length", 100, "--dynamic_sampling")
    assert "no chat template" in vlnorm(*arguments)[2]
    model = shutil.copytree(shipped.model_path("starter"), tmp_path / "chat")
    (model / "chat_template.jinja").write_text("{% for message in messages %}{{ message.content }}{% endfor %}")
    code, out, _ = vlnorm(*arguments, "--model_name_or_path", model, "--output_dir", "run")
    log = json.loads((tmp_path / "run/trainer_state.json").read_text())["log_history"]
    assert (code, "<think>\nassistant: " in out) == (0, True)
    assert 0 < log[1]["reward"] < 1


@pytest.mark.slow
def test_list_and_copy(vlnorm):
    assert {"quickstart", "dapo_vl_norm", "zero3"} <= set(vlnorm("list")[1].split())
    assert vlnorm("copy", "dapo_vl_norm")[0] == vlnorm("copy", "zero3", "mine")[0] == 0
    assert recipe_values("dapo_vl_norm.yaml") == recipe_values("dapo_vl_norm")
    assert vlnorm("copy", "slurm")[0] == subprocess.call(["bash", "-n", "slurm.sbatch"]) == 0
    assert "exists already" in vlnorm("copy", "dapo_vl_norm")[2]


@pytest.mark.slow
def test_help_imports_nothing_heavy():
    script = "import sys; from vlnorm_trl.cli import build_parser; build_parser().format_help(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "transformers", "datasets", "numpy"} & set(modules)


@pytest.mark.parametrize(
    ("is_native", "overrides", "warns"),
    [(False, "", True), (False, "--dtype float32 --bf16 false", False), (True, "", False)],
)
def test_a_gpu_recipe_on_a_cpu_names_the_flags_for_float32(caplog, monkeypatch, is_native, overrides, warns):
    monkeypatch.setattr("vlnorm_trl.recipe.precision.cpu_has_bfloat16", lambda: is_native)
    load_recipe("gsm8k_lora", ["--use_cpu", "true", *overrides.split()])
    assert ("--dtype float32 --bf16 false" in caplog.text) is warns


@pytest.mark.parametrize(("is_native", "expected"), [(True, ("auto", True)), (False, ("float32", False))])
def test_the_word_problem_recipe_suits_any_cpu(caplog, monkeypatch, is_native, expected):
    monkeypatch.setattr("vlnorm_trl.recipe.precision.cpu_has_bfloat16", lambda: is_native)
    loaded = load_recipe("mawps_360m")
    assert (loaded.model.dtype, loaded.training.bf16) == expected
    assert ("no native bfloat16" in caplog.text) is not is_native


def test_a_run_that_solved_nothing_blames_truncation(vlnorm, small_run):
    code, out, _ = vlnorm("train", *small_run, "--model_name_or_path", "starter", "--max_completion_length", 4)
    assert (code, "100% of the responses were truncated" in out) == (0, True)
