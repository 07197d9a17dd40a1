#!/usr/bin/env bash
# Build the wheel, and run the tutorial's commands with it in a new environment outside the checkout.
# Only the model and the sizes are swapped. Data files stand in for GSM8K, and the upload goes to a mock Hub.
# Usage: scripts/check_tutorial.sh [--model FOLDER] [--data TRAIN.jsonl TEST.jsonl] [--response_tokens N] [--jupyter]
# Give absolute paths. Without options, a tiny model is trained on generated sums.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH

"${PYTHON:-python3}" -m build --outdir "$scratch/dist" "$checkout" >"$scratch/build.log" 2>&1 ||
  { cat "$scratch/build.log"; exit 1; }
"$checkout/scripts/make_venv.sh" "$scratch/venv"

git clone --quiet "$checkout" "$scratch/a clone" # the notebook installs the last commit from here
mkdir "$scratch/work"
cd "$scratch/work"
export PATH="$scratch/venv/bin:$PATH" PIP_QUIET=2 HF_DATASETS_DISABLE_PROGRESS_BARS=1
python "$checkout/tests/helpers/tutorial.py" "$scratch"/dist/*.whl "$scratch/a clone" "$@"
echo "That took $SECONDS s."
