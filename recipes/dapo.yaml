# The paper's full DAPO on CountDown, with neither overlong filtering nor soft punishment
extends: countdown_3b
aggregation: dapo
dynamic_sampling: true
# At most 30 batches' worth of prompts for one, as in the authors' ten rounds of three.
dynamic_sampling_max_rounds: 30
# The authors' scripts have 8 rollouts here. It is still 128 prompts and four optimizer steps.
num_generations: 8
generation_batch_size: 1024
responses_per_step: 256
delta: 10.0
