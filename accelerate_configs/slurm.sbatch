#!/bin/bash
# Train a recipe on one node or several, and go on after every preemption and time limit:
#   sbatch --nodes 2 --gpus-per-node 8 --time 4:00:00 slurm.sbatch --config countdown_7b --output_dir SHARED_FOLDER
# It needs `vlnorm` on the PATH. ACCELERATE_CONFIG (zero3) and PROCESSES_PER_NODE (the node's GPUs) may be set.
#SBATCH --job-name=vlnorm
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
# All of each node's memory. `--exclusive` alone grants only the cluster's default amount.
#SBATCH --mem=0
#SBATCH --requeue
#SBATCH --open-mode=append
# Ten minutes before the limit, for a step, an evaluation and a checkpoint.
#SBATCH --signal=TERM@600
set -u

# This shell gets a SIGTERM only when Slurm cancels, preempts or requeues the job, and then Slurm decides what follows.
ended_by_slurm=false
trap 'ended_by_slurm=true' TERM

# A job that reaches its limit ends as TIMEOUT, and Slurm does not requeue it. So if the last step overruns its ten
# minutes, the job requeues itself this many seconds before the limit. It then resumes from its last regular checkpoint.
LAST_CALL_SECONDS=60

# Slurm writes the time left as [[days-]hours:]minutes:seconds. This fails if there is no limit, or no answer.
seconds_left() {
  local left
  left=$(squeue --noheader --jobs "$SLURM_JOB_ID" --format %L)
  [[ $left =~ ^((([0-9]+)-)?([0-9]+):)?([0-9]+):([0-9]+)$ ]] || return 1
  local days=${BASH_REMATCH[3]:-0} hours=${BASH_REMATCH[4]:-0} minutes=${BASH_REMATCH[5]} seconds=${BASH_REMATCH[6]}
  echo $((((10#$days * 24 + 10#$hours) * 60 + 10#$minutes) * 60 + 10#$seconds))
}

requeue_before_the_limit() {
  local left pause has_had_time=false
  trap 'kill $(jobs -p) 2>/dev/null; exit' TERM
  while true; do
    if ! left=$(seconds_left); then
      pause=60
    elif ((left > LAST_CALL_SECONDS)); then
      has_had_time=true
      pause=$((left - LAST_CALL_SECONDS))  # then ask again, since the limit may have been raised
    elif $has_had_time; then
      echo "The time limit is near and the run has not stopped. Requeuing." >&2
      scontrol requeue "$SLURM_JOB_ID" && return
      pause=10
    else
      return  # with so short a limit, the job would requeue for ever
    fi
    sleep "$pause" &
    wait $!
  done
}
requeue_before_the_limit &
watchdog=$!

# The first start may name a checkpoint to go back to. A restart takes the last one, since the last value given counts.
arguments=(--resume_from_checkpoint true "$@")
if [ "${SLURM_RESTART_COUNT:-0}" -gt 0 ]; then
  arguments+=(--resume_from_checkpoint true)
fi

export FIRST_NODE=${FIRST_NODE:-$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)}
export PROCESSES=$((SLURM_JOB_NUM_NODES * ${PROCESSES_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}))
srun bash -c 'exec vlnorm train --accelerate_config "${ACCELERATE_CONFIG:-zero3}" --num_processes "$PROCESSES" \
  --num_machines "$SLURM_JOB_NUM_NODES" --machine_rank "$SLURM_NODEID" \
  --main_process_ip "$FIRST_NODE" --main_process_port "$((20000 + SLURM_JOB_ID % 10000))" \
  "$@"' vlnorm "${arguments[@]}"
status=$?
kill "$watchdog" 2>/dev/null

if [ "$status" -eq 143 ] && ! $ended_by_slurm; then  # it saved and stopped ahead of the time limit
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
