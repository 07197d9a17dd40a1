# A few steps of the math task on distilgpt2, to try a data file on a CPU. It solves next to nothing
# vlnorm train --config math_smoke --dataset_name YOUR_FILE
model_name_or_path: distilbert/distilgpt2
task: math
dataset_name: HuggingFaceH4/MATH-500
max_prompt_length: 256
max_completion_length: 32
num_generations: 4
per_device_train_batch_size: 8
max_steps: 3
max_eval_questions: 8
logging_steps: 1
save_strategy: no
