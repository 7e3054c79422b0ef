"""CPU parallelism over whole pieces of work.

torch's own threads gain nothing on arrays that fit in cache, and their busy waiting is ruinous
when other scans or Gadgetron share the cores. So each torch call gets one thread.
"""

import contextlib
import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import torch

from . import pacing

Item = TypeVar("Item")
Value = TypeVar("Value")

WORKERS = torch.get_num_threads()  # the cores, or OMP_NUM_THREADS
_QUEUED_FOR_EACH_WORKER = 2  # so that none runs dry, and few results wait in memory
_POLL = 0.1  # seconds
_worker = threading.local()


def _start_worker() -> None:
    _worker.inside = True
    torch.get_num_threads()  # a thread's first call sets torch's default, over any other value
    torch.set_num_threads(1)


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(WORKERS, "pico-recon", _start_worker)


_common_pool = _new_pool()


def _pool() -> ThreadPoolExecutor:
    work = pacing.current()
    if work is None:
        return _common_pool
    work.pool = work.pool or _new_pool()
    return work.pool


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Also a decorator."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def free_workers() -> int:
    """How many threads `parallel_map` would use here. A worker does all of its own work."""
    return 1 if hasattr(_worker, "inside") else WORKERS


def parallel_map(work: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """Results in order, so that sums do not depend on the number of threads."""
    items = list(items)
    if free_workers() == 1 or len(items) == 1:
        yield from map(work, items)
        return
    pool = _pool()
    pending: deque[Future[Value]] = deque()
    for item in items:
        pending.append(pool.submit(contextvars.copy_context().run, work, item))
        if len(pending) >= _QUEUED_FOR_EACH_WORKER * WORKERS:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def in_background(work: Callable[[], Value]) -> Value:
    """One long call that no checkpoint can split. If the work is stopped, it ends unattended."""
    return started(work)()


def started(work: Callable[[], Value]) -> Callable[[], Value]:
    """Start `work` in another thread. The function that is returned waits for its result."""
    if hasattr(_worker, "inside"):  # waiting here for the same pool could block it
        return work
    future = _pool().submit(work)

    def result() -> Value:
        while not wait([future], _POLL).done:
            pacing.checkpoint()
        return future.result()

    return result
