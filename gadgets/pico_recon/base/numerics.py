"""Switches that hold for the whole process, set while we compute and then put back.

A program that trains networks may turn on TF32 or bfloat16 for all of torch. They keep 10 and 7
bits, which is too few for a Cholesky factor or for CG to converge.

NumPy's BLAS waits busily for its threads. With another program on the cores, that made the noise
estimate ten times slower, and its matrices are too small to gain from threads.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import torch
from threadpoolctl import ThreadpoolController

# The first thread to come sets the switches, and the last to go puts them back.
_lock = threading.Lock()
_users = 0
_restore = contextlib.ExitStack()


@contextlib.contextmanager
def own_numerics() -> Iterator[None]:
    """Also a decorator."""
    global _users
    with _lock:
        if not _users:
            _switch_to_full_precision()
            _restore.enter_context(_openblas().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


@functools.cache
def _openblas() -> ThreadpoolController:
    """Finding the libraries takes milliseconds. torch's own threads are set in `threads`."""
    return ThreadpoolController().select(internal_api="openblas")


def _switch_to_full_precision() -> None:
    # From torch 2.9 each backend has a switch of its own, which the general one sets too.
    for backend in (torch.backends.cuda, torch.backends.mkldnn):
        matmul = getattr(backend, "matmul", None)
        if hasattr(torch.backends, "fp32_precision") and matmul is not None:
            _restore.callback(setattr, matmul, "fp32_precision", matmul.fp32_precision)
    try:
        general = torch.get_float32_matmul_precision()
    except RuntimeError:  # only the backends' switches were used
        general = "highest"
    _restore.callback(torch.set_float32_matmul_precision, general)
    torch.set_float32_matmul_precision("highest")
