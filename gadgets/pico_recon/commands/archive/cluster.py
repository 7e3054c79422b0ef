"""Tasks on a Dask cluster, one at a time on each worker.

Each task is pinned to its worker. Dask would otherwise hand a file that crashes its worker to one
worker after another, and blame the files that waited beside it.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import os
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from urllib.parse import urlsplit

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, wait

from ...base.errors import InputError, describe
from ...base.threads import WORKERS
from .table import Row, Status
from .task import Task, run_task

logger = logging.getLogger("pico_recon")

_LOOPBACK = "127.0.0.1"
# Ctrl-C reaches every process of the terminal. This one then ends the workers in order.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_CONNECT_SECONDS = 10
_POLL = 0.5  # seconds between looks at which workers there are
# Before Python 3.11, asyncio has a TimeoutError of its own.
_NO_RESULT = (KilledWorker, CancelledError, TimeoutError, asyncio.TimeoutError)
_PATIENCE = 10.0  # seconds without any worker, after which that is said


@contextlib.contextmanager
def local_client(jobs: int) -> Iterator[Client]:
    """Of `jobs` processes that share the cores, and listen on loopback only."""
    threads = max(1, WORKERS // jobs)
    variables = {
        f"distributed.nanny.pre-spawn-environ.{name}_NUM_THREADS": threads
        for name in ("OMP", "MKL")
    }
    environment = dict(os.environ)  # Dask sets those variables in this process too
    try:
        with (
            dask.config.set(variables),
            LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                preload=[_IGNORE_CTRL_C],
                memory_limit=0,  # a frame that does not fit is refused by itself
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client
    finally:
        os.environ.clear()
        os.environ.update(environment)


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


@dataclass(frozen=True)
class _Running:
    task: Task
    future: "Future[Row]"
    is_retry: bool


def results(client: Client, tasks: list[Task]) -> Iterator[Row]:
    """Each task's row as it ends. One whose worker dies is tried once more, after the others."""
    waiting = deque((task, False) for task in tasks)
    running: dict[str, _Running] = {}  # by the worker's address
    numbers: dict[str, int] = {}
    has_no_worker_since = time.monotonic()
    while waiting or running:
        numbers = _numbered(list(client.nthreads()), numbers)
        for address, one in list(running.items()):
            if address in numbers and not one.future.done():
                continue
            row = _row_of(running.pop(address))
            if row or one.is_retry:
                yield row or Row(one.task.name, Status.FAILED, message="its worker died, twice")
            else:
                waiting.append((one.task, True))
        for address in [address for address in numbers if address not in running][: len(waiting)]:
            task, is_retry = waiting.popleft()
            future = client.submit(run_task, task, numbers[address], workers=[address], pure=False)
            running[address] = _Running(task, future, is_retry)
        if running:
            has_no_worker_since = time.monotonic()
            with client.as_current(), contextlib.suppress(*_NO_RESULT):
                wait([one.future for one in running.values()], _POLL, "FIRST_COMPLETED")
        elif waiting:
            time.sleep(_POLL)
            if time.monotonic() > has_no_worker_since + _PATIENCE:
                logger.warning("the cluster has no worker; waiting for one")
                has_no_worker_since = math.inf


def _row_of(one: _Running) -> Row | None:
    """None if its worker died."""
    if not one.future.done():
        one.future.cancel()
        return None
    try:
        row: Row = one.future.result(timeout=_CONNECT_SECONDS)
    except _NO_RESULT:
        one.future.cancel()
        return None
    except Exception as error:  # such as a worker without this package
        return Row(one.task.name, Status.FAILED, message=describe(error))
    return row


def _numbered(addresses: list[str], before: dict[str, int]) -> dict[str, int]:
    """Each worker's number on its host. A new worker takes the lowest that is free."""
    numbers = {address: before[address] for address in addresses if address in before}
    for address in addresses:
        if address not in numbers:
            host = urlsplit(address).hostname
            taken = {n for other, n in numbers.items() if urlsplit(other).hostname == host}
            numbers[address] = next(n for n in itertools.count() if n not in taken)
    return numbers
