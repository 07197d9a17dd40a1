# The math task on a small chat model, with generated word problems: about half an hour on a CPU
model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
task: math
dataset_name: generated:words
eval_datasets: generated:words
chat_prompts: true
system_prompt: You solve sums.
prompt_template: '{question} Start your reply with "Answer:".'
# Few responses are in the right form at first, and this lets those count even when they are wrong.
format_credit: 0.1

num_generations: 8
responses_per_step: 48
per_device_train_batch_size: 8
max_completion_length: 32
temperature: 0.7
learning_rate: 1e-5
lr_scheduler_type: constant
max_steps: 70
dtype: float32
activation_checkpointing: false

eval_steps: 70
max_eval_questions: 32
logging_steps: 1
save_steps: 35
save_total_limit: 1
