"""The main recipe keys, as `vlnorm train --help` lists them.

They are written out here because reading them from the config classes would import torch, which takes seconds.
tests/test_cli.py checks every key and default against the real ones.
"""

import shutil
import textwrap
from typing import NamedTuple


class Option(NamedTuple):
    key: str
    default: str  # as a recipe would spell it
    meaning: str


MAIN_OPTIONS = {
    "model": [
        Option("model_name_or_path", "none", "a Hub id, a folder, a LoRA adapter, or `starter`"),
        Option("dtype", "float32", "the type that the weights are loaded in"),
        Option("use_peft", "false", "train a LoRA adapter instead of all weights"),
        Option("lora_r", "16", "the adapter's rank"),
        Option("load_in_4bit", "false", "quantize the frozen weights (QLoRA)"),
    ],
    "data and rewards": [
        Option("task", "none", "`math` or `countdown`: brings a prompt template and a reward"),
        Option("dataset_name", "none", "a Hub id, a file or a folder"),
        Option("dataset_config", "none", "the configuration of a Hub data set"),
        Option("chat_prompts", "false", "send prompts through the model's chat template"),
        Option("reward_funcs", "none", "reward functions as `module.name`, in place of the task's"),
        Option("reward_weights", "none", "one weight for each reward function"),
    ],
    "loss": [
        Option("aggregation", "vl_norm", "or grpo, dapo, dr_grpo, prompt_mean, balanced"),
        Option("vl_alpha", "1.0", "VL Norm weights a response by 1 / length^alpha; from 0 to 1"),
        Option("loss_type", "clipped", "the per-token objective; or cispo, sapo, vespo"),
        Option("beta", "0.0", "the weight of the KL penalty"),
    ],
    "sampling": [
        Option("num_generations", "8", "responses to each prompt"),
        Option("max_completion_length", "512", "the most tokens in a response"),
        Option("temperature", "1.0", "the sampling temperature"),
        Option("dynamic_sampling", "false", "train only on prompts with both right and wrong responses"),
        Option("use_vllm", "false", "generate with vLLM"),
        Option("segment_tokens", "none", "partial rollouts: vLLM samples this many tokens at a time"),
    ],
    "optimization": [
        Option("max_steps", "-1", "optimizer steps; -1 goes by num_train_epochs"),
        Option("learning_rate", "1e-6", "the peak learning rate"),
        Option("responses_per_step", "none", "responses in an optimizer step, over all GPUs"),
        Option("per_device_train_batch_size", "8", "responses in a micro-batch; lower it if memory runs out"),
        Option("seed", "42", "seeds the data order, sampling and new weights"),
    ],
    "evaluation": [
        Option("eval_datasets", "none", "one or several named sets, in place of the test split"),
        Option("eval_steps", "50", "evaluate every so many steps"),
        Option("num_generations_eval", "8", "responses to each question: the k of Avg@k"),
        Option("max_eval_questions", "none", "use only the first so many questions of each set"),
    ],
    "saving and logging": [
        Option("output_dir", "runs/RECIPE", "the run folder"),
        Option("save_steps", "500", "save a checkpoint every so many steps"),
        Option("resume_from_checkpoint", "none", "`true` for the last complete checkpoint, or a path"),
        Option("report_to", "none", "trackio, wandb, tensorboard, ..."),
        Option("push_to_hub", "false", "upload the model with its card"),
        Option("hub_model_id", "none", "the repository to upload to"),
    ],
}

_HELP_COLUMN = 40
_CLOSING = """\
The defaults apply where the recipe does not set a key. Every field of TRL's GRPOConfig
and ModelConfig is an option too, and docs/options.md lists the rest of ours.

examples:
  vlnorm train --config quickstart
  vlnorm train --config gsm8k_lora --dataset_name problems.csv --vl_alpha 0.75"""


def describe_options() -> str:
    """The options by group, each as `--key DEFAULT` with its meaning."""
    width = max(80, shutil.get_terminal_size().columns - 2)
    lines = ["Any recipe key can follow as `--key value`. These are the main ones, with their defaults."]
    for group, options in MAIN_OPTIONS.items():
        lines += ["", f"{group}:"]
        for option in options:
            usage = f"  --{option.key} {option.default}".ljust(_HELP_COLUMN)
            lines += textwrap.wrap(option.meaning, width, initial_indent=usage, subsequent_indent=" " * _HELP_COLUMN)
    return "\n".join([*lines, "", _CLOSING])
