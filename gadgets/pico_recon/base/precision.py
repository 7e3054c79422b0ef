"""Full float32 in matrix products, whatever the host program has chosen.

A program that trains networks may turn on TF32 or bfloat16 for all of torch. They keep 10 and 7
bits, which is too few for a Cholesky factor or for CG to converge.
"""

import contextlib
import threading
from collections.abc import Iterator

import torch

# torch's switch is global, so the first thread to come sets it and the last to go puts it back.
_lock = threading.Lock()
_users = 0
_restore = contextlib.ExitStack()


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Also a decorator."""
    global _users
    with _lock:
        if not _users:
            _switch_to_full_precision()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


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
