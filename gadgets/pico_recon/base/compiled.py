"""Loops that numba compiles for this CPU, and when to use them.

Each has a plain torch form beside it. numba is slow to import, so a module with `compiled`
functions is imported only once `takes_compiled_form` has said yes.
"""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .interrupts import HeldSignals

Function = TypeVar("Function", bound=Callable[..., Any])

# torch takes about 2 ms for a step over this many values. The few hundred steps of a smaller
# problem are over in the half second that numba takes to load.
LEAST_VALUES = 1 << 18
_least_values = contextvars.ContextVar[float]("least_values", default=LEAST_VALUES)


@contextlib.contextmanager
def compiled_above(values: float) -> Iterator[None]:
    """In place of `LEAST_VALUES`: 0 to warm the compiled forms up, or infinity to do without."""
    token = _least_values.set(values)
    try:
        yield
    finally:
        _least_values.reset(token)


def takes_compiled_form(tensor: Tensor, values: int) -> bool:
    """Whether `tensor` is single precision, on the CPU, wants no gradient, and is worth it.

    `values` is how many numbers a step works on for one member of a batch. The two forms round
    differently, so it must not depend on the batch, the threads or what has been compiled before.
    """
    return (
        values > _least_values.get()
        and os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")
        and tensor.device.type == "cpu"
        and tensor.dtype in (torch.float32, torch.complex64)
        and not tensor.requires_grad
        and not torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        and forward_ad.unpack_dual(tensor).tangent is None
    )


def compiled(function: Function) -> Function:
    """Compile it at its first call, or load it from the cache. It runs without the GIL.

    It takes numpy arrays and numbers, and allocates no arrays: numba then counts no references,
    for which threads would contend. Products and sums may fuse, but are not reordered.
    """
    import numba

    from .compiled_cache import CompiledCache

    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = CompiledCache(function)
    compile_for = dispatcher.compile

    def compile_or_stop(signature: Any) -> Any:
        """LLVM calls back into Python, where it would swallow a Ctrl-C."""
        with HeldSignals() as signals, signals.let_through():
            return compile_for(signature)

    dispatcher.compile = compile_or_stop
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A part of a `compiled` function, which is compiled and cached with it."""
    import numba

    return cast(Function, numba.njit(inline="always")(function))
