# The paper's full DAPO on CountDown, with neither overlong filtering nor soft punishment
extends: countdown_3b
aggregation: dapo
dynamic_sampling: true
dynamic_sampling_oversample: 3
dynamic_sampling_max_rounds: 10
# The authors' scripts have 8 rollouts here. It is still 128 prompts and four optimizer steps.
num_generations: 8
generation_batch_size: 1024
responses_per_step: 256
delta: 10.0
