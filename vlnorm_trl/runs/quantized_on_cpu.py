"""What a 4-bit model needs on a CPU."""

import torch


def keep_4bit_weights_unpacked(model: torch.nn.Module) -> None:
    """Stop bitsandbytes from repacking the weights for inference.

    On a CPU with AVX-512 BF16, it does so for good at the first forward pass in eval mode, and sampling is such a
    pass. That layout is not meant for the backward pass, and layers of some widths do not fit it at all.
    """
    for module in model.modules():
        if hasattr(module, "support_avx512bf16_for_cpu"):
            module.__dict__["support_avx512bf16_for_cpu"] = False
