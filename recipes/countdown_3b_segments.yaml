# CountDown on Qwen2.5-3B, with partial rollouts, so that no batch waits for its longest response. Not the paper's
extends: countdown_3b
segment_tokens: 768  # a quarter of the length limit
# Early tokens come from older weights. Partial rollouts would turn these on by themselves.
vllm_importance_sampling_correction: true
vllm_importance_sampling_mode: token_truncate
