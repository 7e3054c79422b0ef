"""Tasks on a Dask cluster, one at a time on each worker.

Each task is pinned to its worker. Dask would otherwise hand a file that crashes its worker to one
worker after another, and blame the files that waited beside it.

Tasks go to the workers that are there, so a cluster that adapts to its queue does not grow. The
scheduler unpacks each task too, and so needs the same version of the package.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import os
import signal
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from urllib.parse import urlsplit

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, wait

from ...base.errors import InputError, describe
from ...base.interrupts import TERMINATING
from ...base.threads import WORKERS
from .table import Row, Status
from .task import Task, run_task, stop_tasks

logger = logging.getLogger("pico_recon")

_LOOPBACK = "127.0.0.1"
# Ctrl-C and a batch system's SIGTERM reach every process. This one then ends the workers in order.
_IGNORE_SIGNALS = "import signal\n" + "".join(
    f"signal.signal({number:d}, signal.SIG_IGN)\n" for number in (signal.SIGINT, *TERMINATING)
)
_CONNECT_SECONDS = 10
_STOP_SECONDS = 20.0  # for workers to keep what is finished; SLURM kills 30 s after SIGTERM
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
                preload=[_IGNORE_SIGNALS],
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
    running: dict[str, _Running] = {}  # by the worker's address
    try:
        yield from _hand_out(client, tasks, running)
    except (KeyboardInterrupt, GeneratorExit):
        _stop(client, running)
        raise


def _hand_out(client: Client, tasks: list[Task], running: dict[str, _Running]) -> Iterator[Row]:
    waiting = deque((task, False) for task in tasks)
    gpus: dict[str, str | None] = {}
    numbers: dict[str, int] = {}
    has_no_worker_since = time.monotonic()
    while waiting or running:
        addresses = list(client.nthreads())
        if new := [address for address in addresses if address not in gpus]:
            lists = client.run(os.getenv, "CUDA_VISIBLE_DEVICES", workers=new, on_error="ignore")
            gpus |= dict.fromkeys(new) | lists
        numbers = _numbered(addresses, numbers, gpus)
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


def _stop(client: Client, running: dict[str, _Running]) -> None:
    if not running:
        return
    outputs = [one.task.target.destination.path for one in running.values()]
    with client.as_current(), contextlib.suppress(OSError, *_NO_RESULT):
        client.run(stop_tasks, outputs, workers=list(running), on_error="ignore")
        wait([one.future for one in running.values()], _STOP_SECONDS)
    for one in running.values():
        if (row := _row_of(one)) and row.message:
            logger.error("%s: %s", row.file, row.message)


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
    except Exception as error:  # the task catches its own faults, so it has not begun
        advice = f"the scheduler and every worker need pico-recon {one.task.version}"
        return Row(one.task.name, Status.FAILED, message=f"{advice}: {describe(error)}")
    return row


def _numbered(
    addresses: list[str], before: dict[str, int], gpus: dict[str, str | None] | None = None
) -> dict[str, int]:
    """Each worker's number among those of its host that have the same list of `gpus`.

    A new worker takes the lowest that is free. dask-cuda gives each worker a list that starts with
    a GPU of its own, so all of those are number 0.
    """

    def group(address: str) -> tuple[str | None, str | None]:
        return urlsplit(address).hostname, (gpus or {}).get(address)

    numbers = {address: before[address] for address in addresses if address in before}
    for address in addresses:
        if address not in numbers:
            taken = {n for other, n in numbers.items() if group(other) == group(address)}
            numbers[address] = next(n for n in itertools.count() if n not in taken)
    return numbers
