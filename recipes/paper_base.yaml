# What all of the paper's runs share. Extend it; it names no model or data
# One step of the paper is four steps here: 1,280 responses are sampled, and each optimizer step takes 320.
num_generations: 10
generation_batch_size: 1280
responses_per_step: 320
per_device_train_batch_size: 2
max_completion_length: 3072
temperature: 1.0

learning_rate: 1e-6
lr_scheduler_type: constant  # TRL's default decays
epsilon: 0.2
epsilon_high: 0.3  # clip-higher
delta: 3.0  # the dual clip that the authors' code inherits from verl
beta: 0.0
scale_rewards: group

# A step of 1e-6 is lost in a bfloat16 weight, so the weights are float32 and only the arithmetic is bfloat16.
dtype: float32
bf16: true

use_vllm: true
vllm_mode: colocate
vllm_enable_sleep_mode: true
# vLLM sleeps during updates, so it can take this much. It gets less where the trainer needs more, as under DDP.
vllm_gpu_memory_utilization: 0.6
# The protocol has none, and TRL's default masks whole responses by a ratio that drifts further the longer they are.
vllm_importance_sampling_correction: false
max_rows_per_generate: 64  # bounds the cache under `--use_vllm false`

per_device_eval_batch_size: 256
eval_steps: 200
save_steps: 200
save_total_limit: 2
logging_steps: 4
metric_for_best_model: avg@8
