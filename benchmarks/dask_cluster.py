"""A real `dask scheduler` with `dask worker` processes, on loopback."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from distributed import Client

_START_SECONDS = 60


@contextlib.contextmanager
def dask_cluster(folder: Path, workers: int) -> Iterator[Client]:
    """Each worker has one thread. The client's `scheduler.address` is the cluster's."""
    where = folder.absolute() / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", str(where)]
    commands = [["scheduler", "--port", "0", *common]]
    commands += [["worker", "--nthreads", "1", "--memory-limit", "0", *common]] * workers
    with contextlib.ExitStack() as stack:
        stack.callback(where.unlink, missing_ok=True)
        for command in commands:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *command],
                cwd=folder,
                env={**os.environ, "OMP_NUM_THREADS": "1"},
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
        client = stack.enter_context(Client(_address(where), set_as_default=False))
        client.wait_for_workers(workers, _START_SECONDS)
        yield client


def _address(where: Path) -> str:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError, ValueError):
            return json.loads(where.read_text())["address"]
        time.sleep(0.1)
    raise RuntimeError("the scheduler did not start")
