# The paper's CountDown run on Qwen2.5-7B
extends: countdown_3b
model_name_or_path: Qwen/Qwen2.5-7B
max_steps: 2000
