# The paper's Math run on Qwen2.5-3B with responses of up to 8,192 tokens
extends: math_3b
max_completion_length: 8192
per_device_train_batch_size: 1
vllm_gpu_memory_utilization: 0.75  # longer responses need a larger KV cache
num_train_epochs: 2
