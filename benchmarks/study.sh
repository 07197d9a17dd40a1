#!/usr/bin/env bash
# The study of docs/study.md. Run it again to go on after an interruption.
# Usage: benchmarks/study.sh FOLDER_WITH_TINYZERO_PARQUET OUTPUT_DIR
set -euo pipefail
data=$1 out=$2
recipe=(
  --config quickstart --dataset_name "$data/tinyzero_train.parquet" --eval_datasets "$data/tinyzero_test.parquet"
  --max_steps 24 --lr_scheduler_type constant --eval_steps 8 --max_eval_questions 96 --logging_steps 2 --seed 0
)
[ -e "$out/variance/report.html" ] || vlnorm variance "${recipe[@]}" --prompts 32 --output_dir "$out/variance"
vlnorm compare "${recipe[@]}" --seeds 3 --jobs 2 --output_dir "$out/methods"
vlnorm compare "${recipe[@]}" --seeds 3 --jobs 2 --output_dir "$out/dapo" --methods dapo_norm vl_norm --dynamic_sampling true
