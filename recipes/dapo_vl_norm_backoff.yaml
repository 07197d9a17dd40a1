# dapo_vl_norm that skips prompts which gave no signal lately. Not one of the paper's runs
extends: dapo_vl_norm
# Such a prompt sits out 1, 2, then 4 passes over the data. That saves samples, and changes the mix of prompts.
dynamic_sampling_backoff: true
