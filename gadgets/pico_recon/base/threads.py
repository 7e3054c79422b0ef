"""CPU parallelism over whole pieces of work.

torch's own threads gain nothing on arrays that fit in cache, and their busy waiting is ruinous
when other scans or Gadgetron share the cores. So each torch call gets one thread.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Value = TypeVar("Value")

WORKERS = torch.get_num_threads()  # the cores, or OMP_NUM_THREADS
_worker = threading.local()


def _start_worker() -> None:
    _worker.inside = True
    torch.get_num_threads()  # a thread's first call sets torch's default, over any other value
    torch.set_num_threads(1)


_pool = ThreadPoolExecutor(WORKERS, "pico-recon", _start_worker)


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Also a decorator."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def parallel_map(work: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """Results in order, so that sums do not depend on the number of threads."""
    items = list(items)
    if WORKERS == 1 or len(items) == 1 or hasattr(_worker, "inside"):
        yield from map(work, items)
        return
    pending: deque[Future[Value]] = deque()
    for item in items:
        pending.append(_pool.submit(work, item))
        if len(pending) >= 2 * WORKERS:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
