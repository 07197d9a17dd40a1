"""Fails, naming the hook, when a private part of TRL or transformers that vlnorm_trl relies on changes."""

import inspect

import pytest
from transformers import Trainer
from trl import GRPOTrainer
from trl.generation.vllm_generation import VLLMGeneration

from vlnorm_trl.sampling.rollouts import Generated

ADVICE = "Read the new source, adapt vlnorm_trl, run the gradient tests, then update this test."
PARAMETERS = {
    "_calculate_rewards": "inputs prompts completions completion_ids_list",
    "_compute_loss": "model inputs",
    "_generate": "prompts",
    "_generate_and_score_completions": "inputs",
    "_generate_single_turn": "prompt_ids images multimodal_fields num_generations has_tool_images",
    "_get_dataloader": "dataset description batch_size sampler_fn is_training dataloader_key",
    "_load_optimizer_and_scheduler": "checkpoint",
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
# Behaviour that no signature shows.
RELIED_ON = [
    (GRPOTrainer._compute_loss, "self.beta * per_token_kl"),
    (GRPOTrainer._compute_loss, 'inputs["num_items_in_batch"]'),
    (GRPOTrainer._get_per_token_logps_and_entropies, "labels=labels, fused_lm_head=True"),
    (GRPOTrainer._generate_single_turn, "unwrapped_model.generate("),
    (GRPOTrainer._generate, ", ".join(Generated._fields).replace("completion,", "completions,")),
    (GRPOTrainer._generate_and_score_completions, 'self._logs["advantages"].extend(all_process_advantages'),
    (GRPOTrainer._prepare_inputs, "self._buffered_inputs = ["),
    (GRPOTrainer._generate_and_score_completions, "self._pending_extra_logs"),
    (GRPOTrainer.training_step, "self._step += 1"),
    (VLLMGeneration.generate, "if self.enable_sleep_mode: self.llm.sleep(level=2) self._llm_weights_sleeping = True"),
    (VLLMGeneration._init_vllm, "self.llm = LLM("),
    (Trainer._run_epoch, '"sync_each_batch"'),
    (Trainer._inner_training_loop, "epoch=epoch"),
    (Trainer._run_epoch, "_set_sync_gradients("),
    (Trainer._run_epoch, "self._get_grad_norm("),
    (Trainer._save_checkpoint, "self.args.save_total_limit"),
]


@pytest.mark.parametrize("name", PARAMETERS)
def test_signature(name):
    assert hasattr(GRPOTrainer, name), f"GRPOTrainer.{name} is gone. {ADVICE}"
    found = " ".join(list(inspect.signature(getattr(GRPOTrainer, name)).parameters)[1:])
    assert found == PARAMETERS[name], f"GRPOTrainer.{name} takes other arguments. {ADVICE}"


@pytest.mark.parametrize(("method", "fragment"), RELIED_ON, ids=[fragment for _, fragment in RELIED_ON])
def test_behaviour(method, fragment):
    holds = fragment in " ".join(inspect.getsource(method).split())
    assert holds, f"{method.__qualname__} no longer has `{fragment}`. {ADVICE}"
