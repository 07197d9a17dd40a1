"""A GPU's rounding on a CPU. A GPU sums in another order when a tensor's shape changes, and a CPU does not."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode


class GpuRounding(TorchDispatchMode):
    """Matrix products are summed in float32, in an order that depends on their shape, and rounded once.

    With `tf32`, their float32 inputs are first rounded to 10 bits after the point.
    """

    def __init__(self, tf32=False):
        super().__init__()
        self.tf32 = tf32

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if op.overloadpacket is not torch.ops.aten.mm or args[0].dtype == torch.float64 or len(args) > 2:
            return op(*args, **kwargs)
        left, right = (_in_tf32(part.float()) if self.tf32 else part.float() for part in args)
        cut = left.shape[1] * (1 + len(left) % 5) // 7
        product = torch.addmm(left[:, :cut] @ right[:cut], left[:, cut:], right[cut:]).to(args[0].dtype)
        return kwargs["out"].copy_(product) if "out" in kwargs else product


def _in_tf32(values):
    return ((values.view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)
