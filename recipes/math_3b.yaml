# The paper's Math run on Qwen2.5-3B
extends: paper_base
model_name_or_path: Qwen/Qwen2.5-3B
task: math
dataset_name: hf://datasets/Open-Reasoner-Zero/orz_math_57k_collection/orz_math_57k_collection.json
eval_datasets:
  minerva: math-ai/minervamath
  aime2024: HuggingFaceH4/aime_2024
  math500: HuggingFaceH4/MATH-500
  amc: AI-MO/aimo-validation-amc
max_prompt_length: 1024
vl_alpha: 0.75
num_train_epochs: 3
