# CountDown on Qwen2.5-3B, sampled in segments so that no batch waits for its longest response. Not the paper's
extends: countdown_3b
segment_tokens: 768  # a quarter of the cap
# Early tokens come from older weights. Segments would turn these on by themselves.
vllm_importance_sampling_correction: true
vllm_importance_sampling_mode: token_truncate
