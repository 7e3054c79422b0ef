"""Seconds that BART and sigpy take for the image alone."""

import functools
import importlib.util
import math
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from pico_recon.base.arrays import Array, Shape
from pico_recon.base.threads import WORKERS

from .bart import run_bart, write_cfl
from .cases import Case

_TV, _WAVELET, _ITERATIONS = 0.002, 0.003, 100
PICS = {
    "tv": f"pics -S -R T:3:0:{_TV} -i{_ITERATIONS}",
    "wavelet": f"pics -S -l1 -r{_WAVELET} -i{_ITERATIONS}",
}
_CENTRE = (36, 36)  # the samples that are gridded for `ecalib`


def fastest_bart(case: Case, whole_grid: bool = False) -> tuple[str, Callable[[], float]]:
    """The name and the timer of the quickest installed BART, at its best number of threads.

    It runs `ecalib -m1`, unless the coil maps are given, and `pics`. Along a trajectory, an inverse
    NUFFT grids the centre of k-space for `ecalib`, or the `whole_grid`.
    """
    versions = {}
    if importlib.util.find_spec("bartorch"):
        versions["bartorch"] = _bartorch_seconds
    if shutil.which("bart"):
        versions["bart"] = _command_seconds
    gridded = case.shape if whole_grid else _CENTRE
    timers = {
        f"{name} on {threads}": functools.partial(seconds, case, gridded, threads)
        for name, seconds in versions.items()
        for threads in sorted({1, WORKERS})
    }
    if "bartorch" in versions:
        _bartorch_seconds(case, gridded, WORKERS)  # it is timed warm, as we are
    return min(timers.items(), key=lambda one: one[1](), default=("no BART", lambda: math.nan))


def _bartorch_seconds(case: Case, gridded: Shape, threads: int) -> float:
    import bartorch

    before = torch.get_num_threads()
    bartorch.set_num_threads(threads)
    torch.set_num_threads(threads)
    started = time.perf_counter()
    bartorch_image(case, gridded)
    seconds = time.perf_counter() - started
    torch.set_num_threads(before)
    return seconds


def bartorch_image(case: Case, gridded: Shape) -> torch.Tensor:
    """BART 1.0, in this process."""
    import bartorch
    from bartorch import apps, linop, optim, priors, tools

    coils, data = len(case.data), torch.from_numpy(case.data).to(torch.complex64)
    k = None if case.trajectory is None else torch.from_numpy(_cycles(case)).float()
    if k is None:
        data = data.reshape(coils, -1, *case.shape[-2:])
        maps = tools.ecalib(data, maps=1)
    elif case.maps is None:
        low = optim.CG(maxiter=30)(data, linop.NUFFT(k, (coils, *gridded)))
        centre = bartorch.resize(bartorch.fft(low, (-2, -1), unitary=True), (coils, *case.shape))
        maps = tools.ecalib(centre[:, None], maps=1)
    else:
        maps = torch.from_numpy(case.maps).to(torch.complex64)[:, None]
    prior = {
        "tv": priors.TotalVariation((-2, -1), _TV),
        "wavelet": priors.Wavelet((-2, -1), _WAVELET),
    }.get(case.settings.get("recon.method"))
    if prior:
        return apps.pics(data, maps, traj=k, regularizers=prior, maxiter=_ITERATIONS)
    return apps.pics(data, maps, traj=k, l2=_weight(case), maxiter=30)


def _command_seconds(case: Case, gridded: Shape, threads: int) -> float:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pics = PICS.get(case.settings.get("recon.method"), f"pics -l2 -i30 -r{_weight(case)}")
        if case.trajectory is None:
            write_cfl(folder / "kspace", case.data.reshape(len(case.data), -1, *case.shape[-2:]))
            commands = ["ecalib -m1 kspace maps", f"{pics} kspace maps image"]
        else:
            write_cfl(folder / "kspace", case.data[..., None])
            write_cfl(folder / "k", _cycles(case))
            commands = [f"{pics} -t k kspace maps image"]
            if case.maps is None:
                height, width = case.shape
                commands = [
                    f"nufft -i -d{gridded[1]}:{gridded[0]}:1 k kspace low",
                    "fft -u 3 low centre",
                    f"resize -c 0 {width} 1 {height} centre grid",
                    "ecalib -m1 grid maps",
                    *commands,
                ]
            else:
                write_cfl(folder / "maps", case.maps[:, None])
        started = time.perf_counter()
        for command in commands:
            run_bart(command, folder, threads)
        return time.perf_counter() - started


def _cycles(case: Case) -> Array:
    """The trajectory as BART takes it."""
    return np.pad(case.trajectory * case.shape[::-1], [(0, 0), (0, 0), (0, 1)])


def _weight(case: Case) -> float:
    return case.settings.get("recon.lambda") or 0.001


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
