"""A pretend GPU. Its tensors live on the CPU, carry a mark, and obey CUDA's rules on mixing."""

import contextlib
import time
from collections import Counter
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA = torch.device("cuda", 0)
# With a tensor on the GPU, each of these makes the host wait for it.
WAITING = {
    *("item", "tolist", "__bool__", "__float__", "__int__", "__index__", "numpy", "cpu", "equal"),
    *("nonzero", "unique", "linalg_eigh", "linalg_solve", "linalg_svd", "linalg_inv"),
}


def on_gpu(tensor):
    return tensor.__dict__.get("on_fake_gpu", False)


def _is_cuda(value):
    return (isinstance(value, torch.device) and value.type == "cuda") or (
        isinstance(value, str) and value.startswith("cuda")
    )


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _defeats_cusolver(matrices):
    return matrices.is_complex() and matrices.shape[-1] > 16 and matrices.shape[:-2].numel() > 1


class FakeCuda(TorchFunctionMode):
    """`largest` is the most bytes that one tensor on the GPU may take.

    From its `lifetime`-th operation on, the GPU answers every call with the error `fault`.
    As with some versions of cuSOLVER, a batched complex `eigh` above 16×16 gives wrong vectors.
    """

    def __init__(self, largest=float("inf"), fault="", lifetime=0):
        super().__init__()
        self.largest = largest
        self.operations = 0
        self.fault, self.lifetime = fault, lifetime
        self.precisions = set()  # of torch, during the operations on the GPU
        self.waits = Counter()  # by the name of the operation
        self.uploads = 0
        self.device_seconds = 0.0  # in the operations on the GPU
        self.own_seconds = 0.0  # in the pretence itself

    def __torch_function__(self, function, types, args=(), kwargs=None):
        started = time.perf_counter()
        try:
            return self._call(function, args, kwargs or {})
        finally:
            self.own_seconds += time.perf_counter() - started

    def _call(self, function, args, kwargs):
        name = getattr(function, "__name__", "")
        if function is torch.device:
            return function(*args, **kwargs)
        if function == torch.Tensor.device.__get__:
            return CUDA if on_gpu(args[0]) else function(*args)
        if name in ("numpy", "__array__") and on_gpu(args[0]) and not kwargs.get("force"):
            raise TypeError("can't convert a cuda tensor to numpy")
        tensors = _tensors((args, kwargs))
        devices = [v for v in (*args, kwargs.get("device")) if isinstance(v, torch.device | str)]
        if name in ("to", "cpu") or "device" in kwargs:
            known = devices or tensors[1:] or name == "cpu"
            gpu = any(map(_is_cuda, devices)) or any(map(on_gpu, tensors[bool(known) :]))
        else:
            gpu = self._placement(name, tensors, args)
        if self.fault and self.operations >= self.lifetime and (gpu or any(map(on_gpu, tensors))):
            raise RuntimeError(self.fault)
        if gpu and "matmul" in name:
            self.precisions.add(torch.get_float32_matmul_precision())
        args, kwargs = tree_map(lambda v: "cpu" if _is_cuda(v) else v, (args, kwargs))
        self._count(name, tensors, gpu)
        started = time.perf_counter()
        result = function(*args, **kwargs)
        seconds = time.perf_counter() - started
        self.own_seconds -= seconds
        self.device_seconds += seconds * gpu
        if gpu and name == "linalg_eigh" and _defeats_cusolver(args[0]):
            result.eigenvectors.copy_(result.eigenvectors.flip(-1))
        if name in ("to", "cpu") and result is args[0] and gpu != on_gpu(result):
            result = result.clone()
        for tensor in _tensors(result) if gpu else ():
            if tensor.untyped_storage().nbytes() > self.largest:
                raise torch.OutOfMemoryError("CUDA out of memory")
            tensor.on_fake_gpu = True
        self.operations += gpu
        return result

    def _count(self, name, tensors, gpu):
        from_gpu = bool(tensors) and on_gpu(tensors[0])
        by_mask = name.endswith("etitem__") and any(t.dtype == torch.bool for t in tensors[1:2])
        if from_gpu and (name in WAITING or by_mask or (name == "to" and not gpu)):
            self.waits[name] += 1
        self.uploads += gpu and not from_gpu and name in ("to", "tensor", "as_tensor")

    def _placement(self, name, tensors, args):
        if name in ("__getitem__", "__setitem__"):
            if not on_gpu(args[0]) and any(map(on_gpu, _tensors(args[1]))):
                raise RuntimeError("indices on cuda for a tensor on the cpu")
            tensors = _tensors((args[0], args[2:]))
        gpu = any(map(on_gpu, tensors))
        if gpu and any(tensor.ndim and not on_gpu(tensor) for tensor in tensors):
            raise RuntimeError(f"{name}: expected all tensors on one device, found cuda and cpu")
        return gpu


@contextlib.contextmanager
def fake_cuda(free=8 << 30, **behaviour):
    answers = {
        "is_available": lambda: True,
        "is_initialized": lambda: True,
        "device_count": lambda: 1,
        "mem_get_info": lambda device: (free, free),
        "memory_reserved": lambda device: 0,
        "memory_allocated": lambda device: 0,
        "get_arch_list": lambda: ["sm_75", "sm_80", "sm_90"],
        "get_device_capability": lambda device: (8, 6),
        "empty_cache": lambda: None,
    }
    with mock.patch.multiple(torch.cuda, **answers), FakeCuda(**behaviour) as mode:
        yield mode
