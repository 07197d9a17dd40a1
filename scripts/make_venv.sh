#!/usr/bin/env bash
# Make a virtual environment. Without a GPU, put in torch's CPU build if pip can find one: the default build
# brings gigabytes of CUDA. TORCH_INDEX_URL names an index to look in.
# Usage: scripts/make_venv.sh FOLDER [TORCH_VERSION]
set -euo pipefail
venv=$1
torch_version=${2:-2.16.0}
"${PYTHON:-python3}" -m venv "$venv"
if ! nvidia-smi >/dev/null 2>&1 && ! "$venv/bin/pip" show --quiet torch 2>/dev/null; then
  # scripts/install.sh compiles the bytecode later, on all cores.
  "$venv/bin/pip" install --quiet --no-compile ${TORCH_INDEX_URL:+--extra-index-url "$TORCH_INDEX_URL"} \
    "torch==$torch_version+cpu" 2>/dev/null ||
    echo "pip found no CPU build of torch (see TORCH_INDEX_URL in CONTRIBUTING.md). Taking the default build."
fi
