"""The check of many random scans, on all the cores.

`python -m benchmarks.random_scans.run SEED...` checks single scans.
"""

import multiprocessing
import sys
from collections.abc import Iterator

import torch

from pico_recon.base.threads import WORKERS

from ..speed import Bench, Row
from .check import faults_of

_SCANS = 2000


def random_scans(bench: Bench) -> Iterator[Row]:
    """The faults are listed in random_scans.txt."""
    with multiprocessing.get_context("spawn").Pool(WORKERS, torch.set_num_threads, [1]) as pool:
        faulty = [faults for faults in pool.imap(faults_of, range(_SCANS)) if faults]
    lines = [f"{fault}\n" for faults in faulty for fault in faults]
    (bench.folder / "random_scans.txt").write_text("".join(lines), "utf-8")
    yield Row(f"Random scans with a fault, of {_SCANS}", str(len(faulty)), "", len(faulty), 0)


if __name__ == "__main__":
    for seed in sys.argv[1:]:
        print(*faults_of(int(seed)) or [f"scan {seed} has no fault"], sep="\n")
