"""Compiling in a thread of its own. It imports neither numba nor torch.

One step of LLVM can take a second, in which Python hears no Ctrl-C, and its callbacks swallow one.
So the caller only waits, and if it is stopped, the compiler goes on unattended.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from . import pacing

Value = TypeVar("Value")

_NAME = "pico-recon compiler"
_POLL = 0.1  # seconds


def in_compiler_thread(work: Callable[[], Value]) -> Value:
    if threading.current_thread().name == _NAME:  # one compiled function calls another
        return work()
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    pacing.raise_if_stopped()
    threading.Thread(target=run, name=_NAME, daemon=True).start()
    while not wait([future], _POLL).done:
        pacing.raise_if_stopped()
    return future.result()


def is_compiling() -> bool:
    return any(thread.name == _NAME for thread in threading.enumerate())
