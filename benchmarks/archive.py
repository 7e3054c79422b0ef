"""Many small files on a Dask cluster."""

import contextlib
import io
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from pico_recon.cli import main

from . import cases
from .speed import Bench, Row

_FILES = 40


def two_workers(bench: Bench) -> Iterator[Row]:
    from .dask_cluster import dask_cluster  # Dask is optional

    seconds = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "raw").mkdir()
        first = cases.cartesian((96, 96), 8, (1, 2)).scan.write(folder / "raw/0.h5")
        for number in range(1, _FILES):
            shutil.copyfile(first, first.with_stem(str(number)))
        for workers in (1, 2):
            with dask_cluster(folder, workers) as client:
                command = ["recon", str(first.parent), "-o", str(folder / "out"), "--overwrite"]
                command += ["--scheduler", client.scheduler.address, f"--set=device={bench.device}"]
                # The first run also imports torch on each worker.
                seconds[workers] = min(_seconds(command) for _ in range(3))
    name = f"{_FILES} files of 96², 8 coils: two workers of one thread"
    ratio = seconds[1] / seconds[2]
    yield Row(name, f"{seconds[2]:.1f} s", f"one {seconds[1]:.1f} s", ratio, 1.5, at_most=False)


def _seconds(command: list[str]) -> float:
    started = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if main(command):
            raise RuntimeError("a file failed")
    return time.perf_counter() - started
