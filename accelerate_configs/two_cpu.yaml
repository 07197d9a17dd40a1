# Two CPU processes, to try a multi-process run without GPUs
# The type MULTI_CPU would silently start one process. Recipes set use_cpu where there is no GPU.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
machine_rank: 0
num_processes: 2
