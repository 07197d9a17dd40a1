# One-step word problems (MAWPS) on SmolLM2-360M-Instruct, with LoRA, on a CPU or a GPU
# vlnorm train --config mawps_360m
# docs/word-problems.md has the scores to expect.
model_name_or_path: HuggingFaceTB/SmolLM2-360M-Instruct
task: math
dataset_name: public:mawps
chat_prompts: true
system_prompt: You solve math problems.
# This model writes an `Answer:` line far more readily than a box.
answer_form: answer_line
max_prompt_length: 320

# The model is frozen in its own type, which is bfloat16, and the adapters are trained in float32.
# On a device without native bfloat16, the run switches to another type and says so.
dtype: auto
bf16: true
use_peft: true
lora_r: 16
lora_alpha: 32
lora_dropout: 0.0
lora_target_modules: all-linear
activation_checkpointing: false

# Each optimizer step samples 4 responses to each of 8 prompts.
num_generations: 4
responses_per_step: 32
per_device_train_batch_size: 8
max_completion_length: 96
temperature: 0.7
learning_rate: 2e-4
lr_scheduler_type: constant
max_steps: 24

num_generations_eval: 2
per_device_eval_batch_size: 128
eval_steps: 8
logging_steps: 1
save_steps: 8
