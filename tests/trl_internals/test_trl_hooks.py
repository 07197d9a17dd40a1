"""Fails, naming the hook, when a private part of TRL or transformers that vlnorm_trl relies on changes."""

import ast
import inspect
import re
from pathlib import Path

import pytest
from transformers import Trainer, TrainingArguments
from trl import GRPOTrainer
from trl.generation.vllm_generation import VLLMGeneration

import vlnorm_trl
from vlnorm_trl.sampling.rollouts import Generated
from vlnorm_trl.trl_internals.overrides import ReliesOn

ADVICE = "Read the new source, adapt vlnorm_trl, run the gradient tests, then update this test."
PARAMETERS = {
    "_calculate_rewards": "inputs prompts completions completion_ids_list",
    "_compute_loss": "model inputs",
    "_evaluate": "trial ignore_keys_for_eval skip_scheduler",
    "_get_eval_sampler": "eval_dataset",
    "_generate": "prompts",
    "_generate_and_score_completions": "inputs",
    "_generate_single_turn": "prompt_ids images num_generations",
    "_get_dataloader": "dataset description batch_size sampler_fn is_training dataloader_key",
    "_load_optimizer_and_scheduler": "checkpoint",
    "_issue_warnings_after_load": "load_result",
    "_load_scaler": "checkpoint",
    "_load_callback_state": "",
    "create_scheduler": "num_training_steps optimizer",
    "_get_grad_norm": "model grad_norm",
    "_get_output_dir": "trial",
    "_get_train_sampler": "dataset",
    "_prepare_inputs": "generation_batch",
    "_push_from_checkpoint": "checkpoint_folder",
    "_finish_current_push": "",
    "_maybe_log_save_evaluate": "tr_loss grad_norm model trial epoch ignore_keys_for_eval start_time learning_rate",
    "_save": "output_dir state_dict",
    "_tokenize_prompts": "prompts",
    "_save_checkpoint": "model trial",
    "save_model": "output_dir _internal_call",
    "training_step": "model inputs num_items_in_batch",
}
# We pass on whatever else these take, so only their first parameters matter.
FIRST_PARAMETERS = {
    "_run_epoch": "model epoch",
    "_get_per_token_logps_and_entropies": "model input_ids attention_mask logits_to_keep",
    "_tool_call_loop": "prompts",
}
FIELDS = {
    GRPOTrainer: "_buffered_inputs _dist _entropy_bonus_enabled _is_vlm _last_loaded_step _logs _metrics _name _paper "
    "_pending_extra_logs _step _tag_names _tokenizer",
}
# Behaviour that no signature shows.
RELIED_ON = [
    (GRPOTrainer._compute_loss, "self.beta * per_token_kl"),
    (GRPOTrainer._compute_loss, 'inputs["num_items_in_batch"]'),
    (GRPOTrainer._get_per_token_logps_and_entropies, "labels=labels, fused_lm_head=True"),
    (GRPOTrainer._generate_single_turn, "unwrapped_model.generate("),
    (GRPOTrainer._generate, ", ".join(Generated._fields).replace("completion,", "completions,")),
    (GRPOTrainer._generate_and_score_completions, 'self._logs["advantages"].extend(all_process_advantages'),
    (GRPOTrainer._prepare_inputs, "self._buffered_inputs = split_tensor_dict("),
    (GRPOTrainer._prepare_inputs, "if self._step % generate_every == 0 or self._buffered_inputs is None:"),
    (GRPOTrainer._generate_and_score_completions, '["frac_reward_zero_std"].append('),
    (GRPOTrainer.log, "pq.write_table("),
    (Trainer.push_to_hub, "hf_api().upload_folder("),
    (Trainer._push_from_checkpoint, "hf_api().upload_folder("),
    (TrainingArguments.n_gpu.fget, "self._n_gpu"),
    (GRPOTrainer._generate_and_score_completions, "self._pending_extra_logs"),
    (GRPOTrainer._generate_single_turn, "self.state.global_step != self._last_loaded_step"),
    (Trainer.evaluation_loop, "self.prediction_step("),
    (GRPOTrainer.training_step, "self._step += 1"),
    (GRPOTrainer._generate, "self.vllm_generation.sleep()"),
    (VLLMGeneration._init_vllm, "self.llm = LLM("),
    (Trainer._run_epoch, '"sync_each_batch"'),
    (Trainer._inner_training_loop, "epoch=epoch"),
    (Trainer._run_epoch, "_set_sync_gradients("),
    (Trainer._run_epoch, "self._get_grad_norm("),
    (Trainer._save_checkpoint, "self.args.save_total_limit"),
]


@pytest.mark.parametrize("name", PARAMETERS | FIRST_PARAMETERS)
def test_signature(name):
    assert hasattr(GRPOTrainer, name), f"GRPOTrainer.{name} is gone. {ADVICE}"
    found = " ".join(list(inspect.signature(getattr(GRPOTrainer, name)).parameters)[1:])
    holds = found == PARAMETERS[name] if name in PARAMETERS else found.startswith(FIRST_PARAMETERS[name])
    assert holds, f"GRPOTrainer.{name} takes other arguments. {ADVICE}"


@pytest.mark.parametrize("owner", FIELDS)
def test_fields(owner):
    source = Path(inspect.getfile(owner)).read_text("utf-8")
    gone = [name for name in FIELDS[owner].split() if not re.search(rf"[ .]{name} = ", source)]
    assert not gone, f"{owner.__name__} no longer sets {gone}. {ADVICE}"


def private_names_in(path):
    """Those that it reads, sets or overrides on a trainer or on TRL's vLLM object."""
    defines_a_trainer = path.name in ("trainer.py", "lifecycle.py")
    owners = {"trainer", "generation", *(["self", "super()"] if defines_a_trainer else [])}
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in owners:
            yield node.attr
        elif isinstance(node, ast.ClassDef) and defines_a_trainer:
            yield from (member.name for member in node.body if isinstance(member, ast.FunctionDef))


def test_every_private_name_that_we_use_is_listed_here():
    used = {name for path in Path(vlnorm_trl.__file__).parent.rglob("*.py") for name in private_names_in(path)}
    used |= {name for key, methods in vars(ReliesOn).items() if key.isupper() for name in methods}
    listed = {*PARAMETERS, *FIRST_PARAMETERS, *" ".join(FIELDS.values()).split()}
    assert {name for name in used if re.match("_[a-z]", name)} - listed == {"_vlnorm"}


@pytest.mark.parametrize(("method", "fragment"), RELIED_ON, ids=[fragment for _, fragment in RELIED_ON])
def test_behaviour(method, fragment):
    holds = fragment in " ".join(inspect.getsource(method).split())
    assert holds, f"{method.__qualname__} no longer has `{fragment}`. {ADVICE}"
