# GSM8K on Qwen2.5-0.5B-Instruct with LoRA and without vLLM, sized for one 16 GB GPU such as a T4
# vlnorm train --config gsm8k_lora
# It has not yet run on a GPU, so no score is promised. See docs/tutorial.md, and docs/one-gpu.md for its memory.
model_name_or_path: Qwen/Qwen2.5-0.5B-Instruct
task: math
dataset_name: openai/gsm8k
dataset_config: main
chat_prompts: true
max_prompt_length: 320

# The model is frozen in 16 bits, and the adapters are trained in float32.
# On a GPU without native bfloat16, such as a T4, the run switches to float16 and says so.
dtype: bfloat16
use_peft: true
lora_r: 16
lora_alpha: 32
lora_dropout: 0.0
lora_target_modules: all-linear

# Each optimizer step samples 8 responses to each of 16 prompts.
num_generations: 8
responses_per_step: 128
per_device_train_batch_size: 8
max_completion_length: 512
learning_rate: 2e-5
lr_scheduler_type: constant
max_steps: 100

eval_steps: 25
max_eval_questions: 128
per_device_eval_batch_size: 256
logging_steps: 1
save_steps: 25
save_total_limit: 2
