"""Our own time, memory and true error."""

import contextlib
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import torch

from pico_recon.base.arrays import Array, fingerprint, inner
from pico_recon.base.threads import single_threaded
from pico_recon.commands.replay import Replay
from pico_recon.formats.output import Destination
from pico_recon.formats.targets import Target
from pico_recon.recon import maps_job
from pico_recon.recon.coil_fit import CoilFitter, Fit
from pico_recon.recon.sense import Sense
from pico_recon.recon.solver import Solver
from pico_recon.settings import Settings
from pico_recon.variance.assessment import Assessment, RawAssessment, SmoothedAssessment
from pico_recon.variance.interface import Propagation
from pico_recon.variance.sampler import Draw
from pico_recon.variance.stopping import Estimate

from .cases import Case

VOXELS = 200
_NAMING_VOXELS = 10  # a change in the TV solver leaves many a voxel's variance as it was


@dataclass(frozen=True)
class Run:
    seconds: float  # from the raw file to the file of four series
    map_seconds: float  # of those, in the estimator
    model: Propagation
    solver: Solver | None  # of a method with coil maps
    estimate: Estimate
    steps: list[tuple[float, Array]]  # seconds in the estimator, and the variance by then


def timed(
    case: Case, changes: Mapping[str, object], repeats: int = 1, to_the_end: bool = False
) -> Run:
    """The median of `repeats` runs in this process. Each has a pipeline of its own.

    `to_the_end` probes up to `max_samples`, even when the target is met.
    """
    settings = Settings().updated({**case.settings, **changes})
    runs: list[Run] = []
    seen: list = []
    solver = None
    estimate_variance, fit = maps_job.estimate_variance, CoilFitter.fit
    assess = {kind: kind.__call__ for kind in (RawAssessment, SmoothedAssessment)}

    def fitted(*arguments: object) -> Fit:
        nonlocal solver
        found = fit(*arguments)
        solver = found.model.solver
        return found

    def watched(model: Propagation, *arguments: object) -> Estimate:
        started, steps = time.perf_counter(), []

        def recorded(assessment: Assessment, draw: Draw) -> tuple[torch.Tensor, float]:
            variance, error = assess[type(assessment)](assessment, draw)
            steps.append((time.perf_counter() - started, variance.numpy(force=True)))
            return variance, error + to_the_end / len(steps)

        with (
            mock.patch.object(RawAssessment, "__call__", recorded),
            mock.patch.object(SmoothedAssessment, "__call__", recorded),
        ):
            estimate = estimate_variance(model, *arguments)
        seen[:] = time.perf_counter() - started, model, solver, estimate, steps
        return estimate

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(maps_job, "estimate_variance", watched),
        mock.patch.object(CoilFitter, "fit", fitted),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        raw = case.scan.write(Path(folder) / "raw.h5")
        for _ in range(repeats):
            started = time.perf_counter()
            if Replay(settings, None, case.maps).run(
                raw, Target(Destination(raw.with_name("out.h5")))
            ):
                raise RuntimeError("a frame failed")
            runs.append(Run(time.perf_counter() - started, *seen))
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]


def cold(case: Case, changes: Mapping[str, object]) -> tuple[float, float]:
    """Seconds and peak host memory in bytes of `pico-recon recon` in a new process."""
    with tempfile.TemporaryDirectory() as name:
        case.scan.write(Path(name) / "raw.h5")
        command = ["raw.h5", "-o", "out.h5"]
        command += [f"--set={key}={value}" for key, value in {**case.settings, **changes}.items()]
        if case.maps is not None:
            np.save(Path(name) / "maps.npy", case.maps)
            command += ["--coil-maps", "maps.npy"]
        return in_new_process(command, Path(name))


def in_new_process(arguments: list[str], folder: Path) -> tuple[float, int]:
    """Seconds and peak host memory in bytes of `pico-recon recon` with these arguments."""
    command = [sys.executable, "-m", "pico_recon", "recon", *arguments]
    started, peak = time.perf_counter(), 0
    with psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, _high_water_mark(process))
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError("the command failed")
    return time.perf_counter() - started, peak


def _high_water_mark(process: psutil.Process) -> int:
    try:
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    except (OSError, IndexError):
        with contextlib.suppress(psutil.Error):
            return process.memory_info().rss
    return 0


@dataclass(frozen=True)
class Truth:
    """Exact variances at some voxels."""

    voxels: Array
    variance: Array

    def noise(self, variance: Array | torch.Tensor) -> Array:
        """A map's standard deviations at these voxels."""
        return np.sqrt(torch.as_tensor(variance).numpy(force=True).ravel()[self.voxels])

    def error(self, variance: Array | torch.Tensor) -> float:
        return relative_error(self.noise(variance), np.sqrt(self.variance))


def relative_error(estimate: Array, truth: Array) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


@single_threaded()
def exact_variances(run: Run, cache: Path, count: int = VOXELS) -> Truth:
    """Σ_kk from Σ applied to unit vectors, at random voxels. `cache` keeps them between runs."""
    encoding = run.solver.encoding
    support = encoding.support.numpy(force=True)
    voxels = np.random.default_rng(0).choice(np.flatnonzero(support), count, replace=False)

    def variance(voxel: int) -> float:
        unit = torch.zeros_like(encoding.maps[:1])
        unit.view(-1)[voxel] = 1
        if isinstance(run.solver, Sense):
            column = run.solver.solve(unit, 5e-4).images
            return float(inner(column, encoding.noise_normal(column)))
        # A real-linear Jacobian treats the real and the imaginary part differently.
        both = torch.cat([unit[0], 1j * unit[0]])
        return float(inner(both, run.model.covariance(both, 0)).mean())

    # The variances of a few voxels stand for the problem, in the name of the file.
    some = np.float16([variance(voxel) for voxel in voxels[:_NAMING_VOXELS]])
    path = cache / f"{fingerprint(voxels, some).hex()[:16]}.npy"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, list(encoding.compute.map(variance, voxels)))
    return Truth(voxels, np.load(path))
