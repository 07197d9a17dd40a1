"""If TRL drops or renames what a patch needs, the run stops and names it."""

import inspect
import textwrap

import pytest
import transformers.trainer
from harness import load, make_trainer, questions, save_tiny_model
from transformers import Trainer
from trl import GRPOTrainer
from trl.trainer import grpo_trainer

from vlnorm_trl.trl_internals import patching
from vlnorm_trl.trl_internals.patching import PatchError

# In this method, a library now says the second where it said the first. The old name is still there, but unused.
RENAMED = [
    (GRPOTrainer, "_prepare_inputs", "self._generate_and_score_completions(", "GRPOTrainer._generate_and_score_completions(self, "),
    (GRPOTrainer, "_generate_and_score_completions", "self._generate(", "GRPOTrainer._generate(self, "),
    (GRPOTrainer, "_generate_and_score_completions", "self._calculate_rewards(", "GRPOTrainer._calculate_rewards(self, "),
    (GRPOTrainer, "_generate_single_turn", "unwrapped_model.generate(", "type(unwrapped_model).generate(unwrapped_model, "),
    (GRPOTrainer, "_calculate_rewards", "zip(self.reward_funcs,", "zip([lambda prompts, **_: [0] * len(prompts)],"),
    (GRPOTrainer, "_compute_loss", "self.beta *", "self.args.beta *"),
    (GRPOTrainer, "_compute_loss", "= self.entropy_coef\n", "= self.args.entropy_coef\n"),
    (GRPOTrainer, "_compute_loss", "self.router_aux_loss_coef *", "0.1 *"),
    (GRPOTrainer, "_compute_loss", "self._get_per_token_logps_and_entropies(", "GRPOTrainer._get_per_token_logps_and_entropies(self, "),
    (GRPOTrainer, "log", "pq.write_table(", "len(Dataset.__name__) or print("),
    (GRPOTrainer, "__init__", "self.ref_model = create_model_from_path(", "self.ref_model = __import__('trl').trainer.utils.create_model_from_path("),
    (Trainer, "evaluation_loop", "self.prediction_step(", "type(self).prediction_step(self, "),
    (Trainer, "_save_checkpoint", "self.save_model(", "type(self).save_model(self, "),
]  # fmt: skip
TARGETS = [
    "_generate_and_score_completions",
    "_generate",
    "_calculate_rewards",
    "generate",
    "reward_funcs",
    "beta",
    "entropy_coef",
    "router_aux_loss_coef",
    "_get_per_token_logps_and_entropies",
    "pq",
    "create_model_from_path",
    "prediction_step",
    "save_model",
]


@pytest.fixture(scope="module")
def experts(tmp_path_factory):
    return save_tiny_model("mixtral", tmp_path_factory.mktemp("experts"), num_local_experts=2, num_experts_per_tok=1)


def run_with_every_patch(model, folder, **options):
    options |= {"beta": 0.1, "entropy_coef": 0.1, "log_completions": True, "max_completion_length": 2}
    options |= {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}
    trainer = make_trainer(load(model), folder, extras={"rollout_func": None, "eval_dataset": questions(1)}, **options)
    trainer.train()
    return trainer


@pytest.mark.parametrize(("change", "target"), zip(RENAMED, TARGETS, strict=True), ids=TARGETS)
def test_a_call_that_never_comes(experts, tmp_path, monkeypatch, change, target):
    owner, name, old, new = change
    method = inspect.unwrap(getattr(owner, name))
    source = inspect.getsource(method)
    assert old in source
    source = source.replace(old, new).replace("super()", f"super({owner.__name__}, self)")
    defined = {}
    exec(
        compile(f"if True:\n{textwrap.indent(source, ' ')}", inspect.getfile(method), "exec"),
        method.__globals__,
        defined,
    )
    monkeypatch.setattr(owner, name, defined[name])
    with pytest.raises(PatchError, match=rf"\.{target}`, which is never used"):
        run_with_every_patch(experts, tmp_path)


def test_every_target_of_a_run_is_missed_if_it_is_gone(experts, tmp_path, monkeypatch, hub):
    def run(folder):
        trainer = run_with_every_patch(experts, tmp_path / folder, hub_model_id="me/model", hub_token="hf_test")
        trainer.push_to_hub()

    targets, gone = set(), None
    monkeypatch.setattr(
        patching, "hasattr", lambda one, name: targets.add(name) or (name != gone and hasattr(one, name)), False
    )
    run("all")
    assert {*TARGETS, "hf_api", "_step", "save_total_limit", "apply_chat_template"} <= targets
    for gone in sorted(targets - {"_local_mapping", "_name", "_paper", "output_dir"}):  # those steps can be left out
        with pytest.raises(RuntimeError, match=rf"\.{gone}`, which does not exist"):
            run(gone)


@pytest.mark.parametrize(("module", "name"), [(grpo_trainer, "pq"), (transformers.trainer, "hf_api")])
def test_a_name_that_a_module_has_dropped(monkeypatch, module, name):
    monkeypatch.delattr(module, name)
    with pytest.raises(PatchError, match=rf"{module.__name__}\.{name}`"), patching.shadowed(module, **{name: None}):
        pass
