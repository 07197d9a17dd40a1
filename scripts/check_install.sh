#!/usr/bin/env bash
# Install into a new environment outside the checkout, and run the quickstart there, offline.
# Usage: scripts/check_install.sh wheel|git [recipe overrides]
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

case ${1:-} in
  wheel)
    "${PYTHON:-python3}" -m build --outdir "$scratch/dist" "$checkout" >"$scratch/build.log" 2>&1 ||
      { cat "$scratch/build.log"; exit 1; }
    package=$(echo "$scratch"/dist/*.whl) ;;
  git) package="git+file://$checkout" ;;
  *) echo "Usage: $0 wheel|git [recipe overrides]" >&2; exit 2 ;;
esac
shift
"$checkout/scripts/make_venv.sh" "$scratch/venv"
# This environment is used once, so Python compiles only the modules that are imported.
"$scratch/venv/bin/pip" install --quiet --no-compile "$package"
unset PYTHONDONTWRITEBYTECODE

cd "$scratch"
export PATH="$scratch/venv/bin:$PATH" HF_HUB_OFFLINE=1 HF_HUB_DISABLE_TELEMETRY=1
for shipped in "$checkout"/recipes/*.yaml "$checkout"/accelerate_configs/*.yaml; do
  cmp "$shipped" "$(vlnorm copy "$(basename "$shipped" .yaml)" copies)"
done
cmp "$checkout/accelerate_configs/slurm.sbatch" "$(vlnorm copy slurm copies)"
ls venv/lib/*/site-packages/vlnorm_{trl,rewards}/py.typed >/dev/null
vlnorm train --config quickstart --output_dir run "$@"
vlnorm report run
vlnorm eval --model run --max_eval_questions 2
python -c '
import importlib, pkgutil, vlnorm_trl
for module in pkgutil.walk_packages(vlnorm_trl.__path__, "vlnorm_trl."):  # none may need an extra
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
from transformers import AutoModelForCausalLM
from vlnorm_rewards import math_reward
AutoModelForCausalLM.from_pretrained("run")
assert math_reward([r"\boxed{x+x}"], ["2x"]) == [1]
'
echo "The installed package works."
