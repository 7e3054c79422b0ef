"""The check of many random scans, on all the cores.

`python -m benchmarks.random_scans.run SEED...` checks single scans. A seed may also be
`sets:SEED`, `basis:SEED`, `multiband:SEED` or `field:SEED`.
"""

import multiprocessing
import sys
from collections.abc import Iterator

import torch

from pico_recon.base.threads import WORKERS

from ..speed import Bench, Row
from .check import faults_of
from .joint import multiband_faults, subspace_faults, two_set_faults
from .off_resonance import off_resonance_faults

# By name: the check of one seed, and the number of seeds.
_KINDS = {
    "scans": (faults_of, 2000),
    "sets": (two_set_faults, 200),
    "basis": (subspace_faults, 200),
    "multiband": (multiband_faults, 200),
    "field": (off_resonance_faults, 200),
}


def random_scans(bench: Bench) -> Iterator[Row]:
    """The faults are listed in random_scans.txt."""
    with multiprocessing.get_context("spawn").Pool(WORKERS, torch.set_num_threads, [1]) as pool:
        checked = [faults for check, n in _KINDS.values() for faults in pool.imap(check, range(n))]
    faulty = [faults for faults in checked if faults]
    lines = [f"{fault}\n" for faults in faulty for fault in faults]
    (bench.folder / "random_scans.txt").write_text("".join(lines), "utf-8")
    yield Row(f"Random scans with a fault, of {len(checked)}", str(len(faulty)), "", len(faulty), 0)


if __name__ == "__main__":
    for word in sys.argv[1:]:
        kind, _, seed = word.rpartition(":")
        check, _ = _KINDS[kind or "scans"]
        print(*check(int(seed)) or [f"scan {word} has no fault"], sep="\n")
