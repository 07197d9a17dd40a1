"""Two emulated devices, `emu:0` and `emu:1`, that compute on the CPU and refuse what CUDA refuses.

Import this before transformers. A tensor on one of them wraps a CPU tensor: each operator checks where its
arguments are, runs on the wrapped tensors, and wraps the results. `READS` counts, by line of code, what would make
the host wait for a GPU's results. `UPLOADS` counts blocking copies the other way.
"""

import copy
import os
import sys
from collections import Counter
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "emu"
READS, UPLOADS = Counter(), Counter()
CPU, aten = torch.device("cpu"), torch.ops.aten
_COPIES = {"copy_", "_copy_from", "_foreach_copy_"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Pointwise operators take a 0-dim CPU tensor too. `stack` and `cat` do not.
_TAKE_CPU_SCALARS = {
    "fill",
    "masked_fill",
    "index_fill",
    "index_put",
    "_index_put_impl",
    "floor_divide",
    "rsub",
    "where",
}


class Emulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner, device):
        with torch.inference_mode(inner.is_inference()):  # a view of an ordinary tensor stays ordinary
            self = torch.Tensor._make_wrapper_subclass(
                cls, inner.shape, inner.stride(), inner.storage_offset(), dtype=inner.dtype, device=device
            )
        self.inner = inner
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        if op.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):  # in inference mode
            return op.decompose(*args, **kwargs or {})
        return _run(op, *args, **kwargs or {})

    def _set_data(self, value):
        torch.Tensor.data.__set__(self, value)
        self.inner = value.inner

    data = property(torch.Tensor.data.__get__, _set_data)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def as_subclass(self, cls):  # without a graph
        both = type(cls.__name__, (cls, Emulated), {"__torch_function__": cls.__torch_function__})
        return Emulated(self.inner, self.device) if cls is torch.Tensor else both(self.inner, self.device)

    def tolist(self):
        return self.detach().cpu().tolist()

    def data_ptr(self):
        return self.inner.data_ptr()

    def untyped_storage(self):
        return self.inner.untyped_storage()

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __repr__(self):
        return f"{self.detach().cpu()!r} on {self.device}"

    def __deepcopy__(self, memo):
        twin = Emulated(copy.deepcopy(self.inner, memo), self.device).requires_grad_(self.requires_grad)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def _count(counter):
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", __name__):
        frame = frame.f_back
    counter[f"{frame.f_globals.get('__name__')}:{frame.f_lineno}"] += 1


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _check(op, name, args, kwargs):
    """CUDA's rules on which devices may meet in one operator."""
    tensors = _tensors((args, kwargs))
    if name in _INDEXING:
        tensors = _tensors((args[0], args[2:])) + [index for index in _tensors(args[1]) if index.device != CPU]
    if torch.Tag.pointwise in op.tags or name.rstrip("_") in _TAKE_CPU_SCALARS or name.startswith("_foreach"):
        written = _tensors((args[0] if name.endswith("_") else None, kwargs.get("out")))
        tensors = written + [tensor for tensor in tensors if tensor.ndim or tensor.device != CPU]
    if len(devices := {str(tensor.device) for tensor in tensors}) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device, but found {sorted(devices)} in {op}")
    if any(isinstance(leaf, torch.Generator) for leaf in tree_leaves((args, kwargs))):
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu' in {op}")


def _count_waits(op, name, args, kwargs, target):
    if name in ("copy_", "_copy_from", "_to_copy"):
        source = args[name == "copy_"].device
        target = target if name == "_to_copy" else args[name != "copy_"].device
        if (source == CPU) != (target == CPU) and not (kwargs.get("non_blocking") or any(args[2:])):
            _count(READS if target == CPU else UPLOADS)
    elif name in _INDEXING:
        fills = name != "index" and args[2].device == CPU and len(_tensors(args[1])) == 1  # becomes `masked_fill_`
        for index in _tensors(args[1]):
            if index.device == CPU:
                _count(UPLOADS)
            elif index.dtype == torch.bool and not fills:
                _count(READS)
    elif {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*op.tags} and not kwargs.get(
        "output_size"
    ):
        _count(READS)


def _run(op, *args, **kwargs):
    name, tensors = op.overloadpacket.__name__, _tensors((args, kwargs))
    if name.startswith("_foreach") and name not in _COPIES:  # each place in the lists stands alone
        for place in range(len(args[0])):
            _check(op, name, [arg[place] if isinstance(arg, list) else arg for arg in args], {})
    elif name not in _COPIES:
        _check(op, name, args, kwargs)
    target = kwargs.get("device") or next(tensor.device for tensor in tensors if isinstance(tensor, Emulated))
    if target.type == NAME:
        target = torch.device(NAME, target.index or 0)
        kwargs = {**kwargs, "device": CPU} if kwargs.get("device") else kwargs
    _count_waits(op, name, args, kwargs, target)

    inner_args, inner_kwargs = tree_map(lambda x: x.inner if isinstance(x, Emulated) else x, (args, kwargs))
    if name == "_copy_from":
        inner_args[1].copy_(inner_args[0])
        return args[1]
    result = op(*inner_args, **inner_kwargs)
    given = {id(getattr(tensor, "inner", tensor)): tensor for tensor in tensors} if op._schema.is_mutable else {}

    def wrap(value):
        if not isinstance(value, torch.Tensor):
            return value
        if (outer := given.get(id(value))) is None:
            fresh = name.startswith("_foreach") and args[0][[id(r) for r in result].index(id(value))].device
            return Emulated(value, fresh or target) if target.type == NAME else value
        if (outer.shape, outer.stride()) != (value.shape, value.stride()):  # as after `unsqueeze_` or `resize_`
            with torch._C._DisableTorchDispatch():
                torch.Tensor.data.__set__(outer, Emulated(value, outer.device))
        return outer

    return tree_map(wrap, result)


def _autocast(op, dtype):
    def kernel(*args, **kwargs):
        wanted = dtype or torch.get_autocast_dtype(NAME)

        def casts(x):
            return isinstance(x, Emulated) and x.is_floating_point() and x.dtype != torch.float64

        with torch.autocast(NAME, enabled=False):
            args, kwargs = tree_map(lambda x: x.to(wanted) if casts(x) else x, (args, kwargs))
            return op(*args, **kwargs)

    return kernel


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def synchronize(self, device=None):
        pass

    def empty_cache(self):
        pass


backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
_fallbacks, _kernels = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
for _op in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten._copy_from.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
):  # what every factory comes down to
    _kernels.impl(_op, partial(_run, _op), "PrivateUse1")

# The part of CUDA's autocast lists that a language model meets.
_fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for _op in (aten.linear, aten.matmul, aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.scaled_dot_product_attention):
    _kernels.impl(_op.default, _autocast(_op.default, None), "AutocastPrivateUse1")
for _op in (
    aten.softmax.int,
    aten.log_softmax.int,
    aten.exp.default,
    aten.log.default,
    aten.rsqrt.default,
    aten.pow.Tensor_Scalar,
    aten.sum.default,
    aten.sum.dim_IntList,
    aten.cumsum.default,
    aten.layer_norm.default,
):
    _kernels.impl(_op, _autocast(_op, torch.float32), "AutocastPrivateUse1")

torch.accelerator.synchronize = torch.accelerator.empty_cache = lambda *_: None
torch.__future__.set_swap_module_params_on_conversion(True)  # `model.to` keeps tied weights tied
torch.autograd.set_multithreading_enabled(False)  # the autograd engine has no thread for `emu:1`
os.environ["ACCELERATE_TORCH_DEVICE"] = f"{NAME}:0"
