# `gsm8k_lora` with colocated vLLM, whose CUDA graphs make decoding faster. Sized for one 16 GB GPU such as a T4
# pip install '.[vllm]'
# vlnorm train --config gsm8k_lora_vllm
# It has not yet run on a GPU. docs/one-gpu.md works out its memory.
extends: gsm8k_lora
use_vllm: true
vllm_mode: colocate
# vLLM stays awake beside the trainer. This share holds its weights and the cache of a whole batch.
vllm_gpu_memory_utilization: 0.35

# vLLM gets the adapters merged into 16 bits, which rounds small updates away. See docs/precision.md.
vllm_importance_sampling_correction: true
vllm_importance_sampling_mode: token_truncate
