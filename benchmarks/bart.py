"""BART's files and its command. Arrays have their axes in the reverse of BART's order."""

import os
import subprocess
from pathlib import Path

import numpy as np

from pico_recon.base.arrays import Array


def write_cfl(path: Path, array: Array) -> None:
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
    np.asarray(array, np.complex64).tofile(path.with_suffix(".cfl"))


def read_cfl(path: Path) -> Array:
    """Without the axes of length 1."""
    sizes = [int(n) for n in path.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(path.with_suffix(".cfl"), np.complex64).reshape(sizes[::-1]).squeeze()


def run_bart(command: str, folder: Path, threads: int | None = None) -> None:
    environment = os.environ | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    words = ["bart", *command.split()]
    subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)
