# The paper's CountDown run on Qwen2.5-3B
extends: paper_base
model_name_or_path: Qwen/Qwen2.5-3B
task: countdown
dataset_name: Jiayi-Pan/Countdown-Tasks-3to4
dataset_train_split: train[:32768]
dataset_test_split: train[32768:33792]
max_prompt_length: 256
vl_alpha: 1.0
max_steps: 4000
