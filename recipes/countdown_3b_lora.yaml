# CountDown on Qwen2.5-3B with LoRA, sized for one 24 GB GPU. Not one of the paper's runs
extends: countdown_3b
use_peft: true
lora_r: 32
lora_alpha: 32
lora_dropout: 0.0
lora_target_modules: all-linear
dtype: bfloat16  # of the frozen model; the adapters are float32
learning_rate: 1e-5

generation_batch_size: 320
responses_per_step: 80
max_completion_length: 1024
max_steps: 2000

# vLLM gets the adapters merged into bfloat16, which rounds small updates away, so it samples from a slightly other
# policy. docs/precision.md has the size of that. Token by token, the correction does not grow with a response's length.
vllm_importance_sampling_correction: true
vllm_importance_sampling_mode: token_truncate
