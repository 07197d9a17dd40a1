# RL on the starter model with generated three-number puzzles: a few minutes on a CPU, offline
# vlnorm train --config quickstart --output_dir run
model_name_or_path: starter
task: countdown
dataset_name: generated:3
eval_datasets: generated:3
# The only form of prompt that the starter has seen.
prompt_template: "{nums}={target}<think>"

num_generations: 8
responses_per_step: 128
per_device_train_batch_size: 32
max_completion_length: 160
learning_rate: 3e-4
lr_scheduler_type: linear
max_steps: 80
bf16: false
activation_checkpointing: false

eval_steps: 20
per_device_eval_batch_size: 512
logging_steps: 5
save_steps: 20
save_total_limit: 2
