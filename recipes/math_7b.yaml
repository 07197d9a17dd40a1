# The paper's Math run on Qwen2.5-7B
extends: math_3b
model_name_or_path: Qwen/Qwen2.5-7B
num_train_epochs: 1
