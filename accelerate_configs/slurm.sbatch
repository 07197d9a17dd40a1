#!/bin/bash
# Train a recipe on one node or several, and go on after every preemption and time limit:
#   sbatch --nodes 2 --gpus-per-node 8 --time 4:00:00 slurm.sbatch --config countdown_7b --output_dir SHARED_FOLDER
# It needs `vlnorm` on the PATH. ACCELERATE_CONFIG (zero3) and PROCESSES_PER_NODE (the node's GPUs) may be set.
#SBATCH --job-name=vlnorm
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --requeue
#SBATCH --open-mode=append
# Ten minutes before the limit, for a step, an evaluation and a checkpoint.
#SBATCH --signal=TERM@600
set -u

# This shell gets a SIGTERM only when Slurm cancels, preempts or requeues the job, and then Slurm decides what follows.
ended_by_slurm=false
trap 'ended_by_slurm=true' TERM

export FIRST_NODE=${FIRST_NODE:-$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)}
export PROCESSES=$((SLURM_JOB_NUM_NODES * ${PROCESSES_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}))
srun bash -c 'exec vlnorm train --accelerate_config "${ACCELERATE_CONFIG:-zero3}" --num_processes "$PROCESSES" \
  --num_machines "$SLURM_JOB_NUM_NODES" --machine_rank "$SLURM_NODEID" \
  --main_process_ip "$FIRST_NODE" --main_process_port "$((20000 + SLURM_JOB_ID % 10000))" \
  --resume_from_checkpoint true "$@"' vlnorm "$@"
status=$?

if [ "$status" -eq 143 ] && ! $ended_by_slurm; then  # it saved and stopped ahead of the time limit
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
