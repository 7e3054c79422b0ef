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

from . import compiled_files
from .compiler_thread import in_compiler_thread
from .garbage import not_collected
from .lazy import lazy_property

Function = TypeVar("Function", bound=Callable[..., Any])

# torch takes about 1 ms for a step over this many values. The few hundred steps of a smaller
# problem are over in the third of a second that numba takes to load.
LEAST_VALUES = 1 << 18
# Along a trajectory, that is a slice of 180² with 8 coils. Whoever has one such scan has more, so
# the first may pay for compiling.
_VALUES_OF_A_REAL_SCAN = 1 << 20
_VALUES_WHILE_COMPILING = 1 << 31  # what torch gets through in the time that compiling takes

_least_values = contextvars.ContextVar[float | None]("least_values", default=None)


class _Payback:
    """Whether compiling is worth its time, in this process. Once it is, it stays so."""

    def __init__(self) -> None:
        self._is_worth_it = False
        self._values_by_torch = 0

    def is_worth_it(self, values: int, batch: int) -> bool:
        """With an empty cache, a small problem waits until torch has spent as long on it."""
        if not self._is_worth_it:
            self._values_by_torch += values * batch
            is_long = self._values_by_torch > _VALUES_WHILE_COMPILING
            if values > _VALUES_OF_A_REAL_SCAN or is_long or self._has_cached_code:
                self._is_worth_it = True
        return self._is_worth_it

    def accept(self) -> None:
        self._is_worth_it = True

    @lazy_property
    def _has_cached_code(self) -> bool:
        if not (names := compiled_files.names()):
            return False
        from .compiled_cache import installation_hash

        ours = installation_hash()
        return any(ours in name for name in names)


_payback = _Payback()


@contextlib.contextmanager
def compiled_above(values: float) -> Iterator[None]:
    """In place of the usual rule: 0 to warm the compiled forms up, or infinity to do without."""
    token = _least_values.set(values)
    try:
        yield
    finally:
        _least_values.reset(token)


def takes_compiled_form(tensor: Tensor, values: int) -> bool:
    """Whether `tensor` suits compiled code, and a step on it is worth that.

    `tensor` is (batch, ...), and `values` is how many numbers a step works on for one member. The
    two forms round differently. So once there is compiled code, the answer depends on `values`
    alone, and not on the batch or the threads.
    """
    least = _least_values.get()
    if values <= (LEAST_VALUES if least is None else least) or not suits_compiled_code(tensor):
        return False
    return least is not None or _payback.is_worth_it(values, len(tensor))


def suits_compiled_code(tensor: Tensor) -> bool:
    """Whether it is single precision, on the CPU, and wants no gradient."""
    return (
        os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")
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
    from numba.core.compiler_lock import global_compiler_lock

    from .compiled_cache import CompiledCache

    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
    dispatcher = numba.njit(no_cfunc_wrapper=True, **options)(function)
    dispatcher._cache = CompiledCache(function)
    compile_for = dispatcher.compile

    def load_or_compile(signature: Any) -> Any:
        with global_compiler_lock, not_collected():
            result = compile_for(signature)
        _payback.accept()  # a server that has warmed up uses its code, even with no cache
        return result

    dispatcher.compile = lambda signature: in_compiler_thread(lambda: load_or_compile(signature))
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A part of a `compiled` function, which is compiled and cached with it."""
    import numba

    return cast(Function, numba.njit(inline="always")(function))
