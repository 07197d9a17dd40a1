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


def past_the_instance(call):
    """A call that no longer looks at the trainer's own attributes."""
    return f"self.{call}(", f"GRPOTrainer.{call}(self, "


# For each target, a method that now says the second where it said the first. The old name is still there, but unused.
RENAMED = {
    "_generate_and_score_completions": ("_prepare_inputs", *past_the_instance("_generate_and_score_completions")),
    "_generate": ("_generate_and_score_completions", *past_the_instance("_generate")),
    "_calculate_rewards": ("_generate_and_score_completions", *past_the_instance("_calculate_rewards")),
    "generate": ("_generate_single_turn", "unwrapped_model.generate(", "type(self.model).generate(unwrapped_model, "),
    "reward_funcs": ("_calculate_rewards", "zip(self.reward_funcs,", "zip([lambda prompts, **_: [0] * len(prompts)],"),
    "beta": ("_compute_loss", "self.beta *", "self.args.beta *"),
    "entropy_coef": ("_compute_loss", "= self.entropy_coef\n", "= self.args.entropy_coef\n"),
    "router_aux_loss_coef": ("_compute_loss", "self.router_aux_loss_coef *", "0.1 *"),
    "_get_per_token_logps_and_entropies": ("_compute_loss", *past_the_instance("_get_per_token_logps_and_entropies")),
    "pq": ("log", "pq.write_table(", "len(Dataset.__name__) or print("),
    "create_model_from_path": (
        "__init__",
        "self.ref_model = create_model_from_path(",
        "self.ref_model = __import__('trl').trainer.utils.create_model_from_path(",
    ),
    "prediction_step": ("evaluation_loop", "self.prediction_step(", "type(self).prediction_step(self, "),
    "save_model": ("_save_checkpoint", "self.save_model(", "type(self).save_model(self, "),
}


@pytest.fixture(scope="module")
def experts(tmp_path_factory):
    return save_tiny_model("mixtral", tmp_path_factory.mktemp("experts"), num_local_experts=2, num_experts_per_tok=1)


def run_with_every_patch(model, folder, **options):
    options |= {"beta": 0.1, "entropy_coef": 0.1, "log_completions": True, "max_completion_length": 2}
    options |= {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}
    trainer = make_trainer(load(model), folder, extras={"rollout_func": None, "eval_dataset": questions(1)}, **options)
    trainer.train()
    return trainer


@pytest.mark.parametrize("target", RENAMED)
def test_a_call_that_never_comes(experts, tmp_path, monkeypatch, target):
    name, old, new = RENAMED[target]
    owner = Trainer if target in ("prediction_step", "save_model") else GRPOTrainer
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


@pytest.mark.slow
def test_every_target_of_a_run_is_missed_if_it_is_gone(experts, tmp_path, monkeypatch, hub):
    def run(folder):
        trainer = run_with_every_patch(experts, tmp_path / folder, hub_model_id="me/model", hub_token="hf_test")
        trainer.push_to_hub()

    targets, gone = set(), None
    monkeypatch.setattr(
        patching, "hasattr", lambda one, name: targets.add(name) or (name != gone and hasattr(one, name)), False
    )
    run("all")
    assert {*RENAMED, "hf_api", "_step", "save_total_limit", "apply_chat_template"} <= targets
    for gone in sorted(targets - {"_local_mapping", "_name", "_paper", "output_dir"}):  # those steps can be left out
        with pytest.raises(RuntimeError, match=rf"\.{gone}`, which does not exist"):
            run(gone)


@pytest.mark.parametrize(("module", "name"), [(grpo_trainer, "pq"), (transformers.trainer, "hf_api")])
def test_a_name_that_a_module_has_dropped(monkeypatch, module, name):
    monkeypatch.delattr(module, name)
    with pytest.raises(PatchError, match=rf"{module.__name__}\.{name}`"), patching.shadowed(module, **{name: None}):
        pass
