"""Seconds that BART and sigpy take for the image alone."""

import math
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

from .bart import run_bart, write_cfl
from .cases import Case

PICS = {"tv": "pics -S -R T:3:0:0.002 -i100", "wavelet": "pics -S -l1 -r0.003 -i100"}


def bart_seconds(case: Case, repeats: int = 3, whole_grid: bool = False) -> float:
    """`ecalib -m1`, unless the coil maps are given, and `pics`. NaN without BART.

    Along a trajectory, `nufft -i` grids the centre of k-space for `ecalib`, or the `whole_grid`.
    """
    if not shutil.which("bart"):
        return math.nan
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        weight = case.settings.get("recon.lambda") or 0.001
        pics = PICS.get(case.settings.get("recon.method"), f"pics -l2 -i30 -r{weight}")
        if case.trajectory is None:
            write_cfl(folder / "kspace", case.data.reshape(len(case.data), -1, *case.shape[-2:]))
            commands = ["ecalib -m1 kspace maps", f"{pics} kspace maps image"]
        else:
            write_cfl(folder / "kspace", case.data[..., None])
            cycles = case.trajectory * case.shape[::-1]
            write_cfl(folder / "k", np.pad(cycles, [(0, 0), (0, 0), (0, 1)]))
            commands = [f"{pics} -t k kspace maps image"]
            if case.maps is None:
                height, width = case.shape
                size = f"{width}:{height}" if whole_grid else "36:36"
                commands = [
                    f"nufft -i -d{size}:1 k kspace low",
                    "fft -u 3 low centre",
                    f"resize -c 0 {width} 1 {height} centre grid",
                    "ecalib -m1 grid maps",
                    *commands,
                ]
            else:
                write_cfl(folder / "maps", case.maps[:, None])
        times = []
        for _ in range(repeats):
            started = time.perf_counter()
            for command in commands:
                run_bart(command, folder)
            times.append(time.perf_counter() - started)
    return float(np.median(times))


def sigpy_seconds(case: Case) -> float:
    """ESPIRiT, unless the coil maps are given, and CG-SENSE. NaN where it has no ESPIRiT."""
    from sigpy.mri.app import EspiritCalib, SenseRecon

    if case.trajectory is not None and case.maps is None:
        return math.nan
    coord = None if case.trajectory is None else case.trajectory[..., ::-1] * case.shape[0]
    if coord is not None:  # numba compiles on the first call
        SenseRecon(case.data, case.maps, coord=coord, max_iter=1, show_pbar=False).run()
    started = time.perf_counter()
    maps = EspiritCalib(case.data, show_pbar=False).run() if case.maps is None else case.maps
    SenseRecon(case.data, maps, 0.001, coord=coord, max_iter=30, show_pbar=False).run()
    return time.perf_counter() - started
