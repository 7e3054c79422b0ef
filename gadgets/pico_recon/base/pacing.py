"""Pausing, stopping and watching a long computation from outside. It does not import torch.

Numerical code calls `checkpoint` between its steps and `show` at each stage. What those do is set
by the `Work` that it runs in; outside any, they do nothing.
"""

import contextlib
import contextvars
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

_POLL = 0.1  # seconds between looks at the stop flag, while waiting for something else


class Stopped(BaseException):
    """Nobody wants the result any more. It is no `Exception`, so nothing takes it for a fault."""


class RightOfWay:
    """Holds back all work that yields, for as long as any urgent work is running."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._urgent = 0
        self._free = threading.Event()
        self._free.set()
        self._taken_at = 0.0
        self._taken_seconds = 0.0

    def take(self) -> None:
        with self._lock:
            self._urgent += 1
            if self._urgent == 1:
                self._taken_at = time.monotonic()
                self._free.clear()

    def give_back(self) -> None:
        with self._lock:
            self._urgent -= 1
            if self._urgent == 0:
                self._taken_seconds += time.monotonic() - self._taken_at
                self._free.set()

    def wait(self, seconds: float) -> bool:
        """Whether the way has become free."""
        return self._free.wait(seconds)

    def clock(self) -> float:
        """Seconds that stand still while the way is taken."""
        with self._lock:
            return (self._taken_at if self._urgent else time.monotonic()) - self._taken_seconds


class Work:
    """A context for one thread's computation, and for the threads that help it."""

    def __init__(
        self,
        stop: threading.Event | None = None,
        takes: RightOfWay | None = None,
        yields_to: RightOfWay | None = None,
    ) -> None:
        self.stop = stop or threading.Event()
        self.takes = takes
        self.yields_to = yields_to
        self.status = ""
        self.seconds_left: float | None = None  # of that stage, as far as it can tell
        # Each has its own, since a paused helper must not hold up the helpers of other work.
        self.pool: ThreadPoolExecutor | None = None
        self.ended = False

    def __enter__(self) -> "Work":
        self._token = _current.set(self)
        if self.takes:
            self.takes.take()
        return self

    def __exit__(self, *_error: object) -> None:
        self.ended = True  # helpers that outlive an error stop at their next checkpoint
        if self.takes:
            self.takes.give_back()
        _current.reset(self._token)
        if self.pool:
            self.pool.shutdown(wait=False, cancel_futures=True)


_current: contextvars.ContextVar[Work | None] = contextvars.ContextVar("work", default=None)


def current() -> Work | None:
    return _current.get()


def raise_if_stopped() -> None:
    work = current()
    if work and (work.stop.is_set() or work.ended):
        raise Stopped


def checkpoint() -> None:
    """Wait while urgent work runs. Raises `Stopped` if this work is no longer wanted."""
    work = current()
    while work is not None:
        raise_if_stopped()
        if work.yields_to is None or work.yields_to.wait(_POLL):
            return


def clock() -> float:
    """Seconds for a time budget, which do not count the time spent yielding."""
    work = current()
    return work.yields_to.clock() if work and work.yields_to else time.monotonic()


def show(status: str, seconds_left: float | None = None) -> None:
    """Tell whoever watches what is being computed."""
    if work := current():
        work.status, work.seconds_left = status, seconds_left


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Urgent work that waits for something else lets the other work go on meanwhile."""
    work = current()
    way = work.takes if work else None
    if way:
        way.give_back()
    try:
        yield
    finally:
        if way:
            way.take()


@contextlib.contextmanager
def holding(slots: threading.Semaphore) -> Iterator[None]:
    """One of the `slots`. The wait for it ends if the work is stopped."""
    while not slots.acquire(timeout=_POLL):
        checkpoint()
    try:
        yield
    finally:
        slots.release()
