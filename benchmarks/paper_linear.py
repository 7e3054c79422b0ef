"""The paper's findings on CG-SENSE. Its g is a ratio of two probed maps, and so it is here.

- For a ratio of two maps of N replicas, theory gives an error of 1 / √(2N), whatever the scan.
- Dense exact variances stand in for the paper's 30,000 replicas, whose own error raises its counts.
- The paper's variance of one sample is (κ − 1) Σₖₖ² + Σ_{l≠k} |Σₖₗ|². κ is 1 for both random-phase
  and Rademacher probes. The first win because half of their error is imaginary, and is dropped.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from pico_recon.base.arrays import Array
from pico_recon.recon.sense import Sense
from pico_recon.settings import Settings
from pico_recon.settings_files import with_preset
from pico_recon.simulate.kspace import spiral
from pico_recon.variance.probes import Probes

from . import cases
from .cases import Case
from .figures import heading, row, save_curves, save_maps
from .measure import Run, relative_error, timed

_SIZE = 40
_SPIRAL_SAMPLES = 600


def cartesian(folder: Path) -> Iterator[str]:
    preset = with_preset(Settings(), "paper_cartesian").flat()
    scans = [cases.cartesian((128, 128), 8, (1, r), preset) for r in (2, 1)]
    exact = [_noise(timed(case, {"noise_map.estimator": "exact"})) for case in scans]
    truth = exact[0] / exact[1] / math.sqrt(2)
    counts, pictures = (10, 20, 40, 80, 200), []
    yield heading("Error of g at N =", *counts)
    for estimator in ("pico", "pmr"):
        maps = {}
        for count in counts:
            changes = {"noise_map": {"estimator": estimator, "samples": count}}
            fast, full = (_noise(timed(c, {**changes, "seed": n})) for n, c in enumerate(scans))
            maps[f"{estimator}, N = {count}"] = fast / full / math.sqrt(2)
        yield row(f"`{estimator}`", *(f"{relative_error(g, truth):.2%}" for g in maps.values()))
        pictures.append({title: 1 / g for title, g in {**maps, "closed form": truth}.items()})
    save_maps(folder / "paper_cartesian.png", pictures, "1/g")


def spirals(folder: Path) -> Iterator[str]:
    curves = {}
    yield heading("R", "`pico`", "`pmr`", "Time ratio", "Coloured (default)")
    for step in (2, 3, 4):
        inside = _variance(1) > 0
        truth = np.sqrt(_variance(step)[inside] / _variance(1)[inside])
        cells, times = [], []
        for estimator in ("pico", "pmr"):
            fast, full = _sampled(step, estimator), _sampled(1, estimator)
            pairs = list(zip(fast.steps, full.steps, strict=True))
            errors = [relative_error(np.sqrt(a[1][inside] / b[1][inside]), truth) for a, b in pairs]
            seconds = [a[0] + b[0] for a, b in pairs]
            curves[f"{estimator}, R = {step}"] = seconds, errors
            more = (errors[-1] / 0.01) ** 2
            times.append(seconds[-1] * more)
            cells.append(f"{fast.estimate.samples * more:,.0f} in {times[-1]:.0f} s")
        ours = timed(_spiral(step), {})
        error = relative_error(_noise(ours), np.sqrt(_variance(step)))
        default = f"{ours.estimate.samples} in {ours.map_seconds:.1f} s, error {error:.2%}"
        yield row(step, *cells, f"{times[1] / times[0]:.1f}", default)
    save_curves(folder / "paper_spiral.png", curves, "Seconds")


def probe_families(folder: Path) -> Iterator[str]:
    covariance = _covariance(2)
    diagonal, curves = covariance.diagonal().real, {}
    others = covariance.abs().square().sum(1) - diagonal**2
    real_parts = covariance.real.square().sum(1) - diagonal**2
    yield heading("Probe", "Error at N = 200", "Variance of one sample", "Of its real part")
    for kind, kurtosis in (("phase", 1), ("rademacher", 1), ("gaussian", 2)):
        changes = {"estimator": "pico", "probe": kind, "max_samples": 200}
        run = timed(_spiral(2), {"noise_map": changes})
        errors = [relative_error(np.sqrt(v), np.sqrt(_variance(2))) for _, v in run.steps]
        curves[kind] = [seconds for seconds, _ in run.steps], errors
        v = Probes(0, diagonal.device).draw(kind, 2000, diagonal.shape)
        samples = v.conj() * (v @ covariance.T)
        formula = ((kurtosis - 1) * diagonal**2 + others).sum()
        kept = real_parts if kind == "rademacher" else (kurtosis - 1) * diagonal**2 + others / 2
        whole, real = samples.var(0).sum() / formula, samples.real.var(0).sum() / formula
        expected = f"{real:.3f} (expected {kept.sum() / formula:.3f})"
        yield row(kind, f"{errors[-1]:.2%}", f"{whole:.3f}", expected)
    save_curves(folder / "paper_probes.png", curves, "Seconds")


def shrinkage(folder: Path) -> Iterator[str]:
    weights, maps = (0, 0.001, 0.01, 0.1, 1), {}
    for weight in weights:
        case = cases.cartesian((128, 128), 8, (1, 3), {"recon.lambda": weight, "coils.crop": 0})
        run = timed(case, {})
        encoding = run.solver.encoding
        reference = encoding.sampling.reference / encoding.sensitivity[0]
        maps[f"λ = {weight}"] = _noise(run) / reference.sqrt().numpy()
    yield heading("`recon.lambda`", *weights)
    yield row("Median g", *(f"{np.median(g):.2f}" for g in maps.values()))
    yield row("Voxels with g < 1", *(f"{np.mean(g < 0.999):.0%}" for g in maps.values()))
    save_maps(folder / "paper_shrinkage.png", [maps], "g")


def _noise(run: Run) -> Array:
    return run.estimate.variance.sqrt().numpy()


@functools.cache
def _spiral(step: int) -> Case:
    case = cases.along_trajectory(spiral(_SIZE, 12, 300)[::step], _SIZE, 13, True, 0.1)
    return dataclasses.replace(case, settings={**case.settings, "seed": step})


@functools.cache
def _sampled(step: int, estimator: str) -> Run:
    changes = {"estimator": estimator, "max_samples": _SPIRAL_SAMPLES}
    # Both operators take every sample, with the solver's tolerance of a 1% target.
    return timed(_spiral(step), {"noise_map": changes}, to_the_end=True)


@functools.cache
def _covariance(step: int) -> torch.Tensor:
    """Σ as a dense matrix, by a direct float64 solve."""
    model = timed(_spiral(step), {"noise_map.samples": 1}).solver
    assert isinstance(model, Sense)
    encoding = model.encoding
    units = torch.eye(_SIZE**2, dtype=torch.complex64).view(-1, 1, 1, _SIZE, _SIZE)
    normal, noise = (
        torch.cat([operator(part) for part in units.split(16)]).flatten(1).T.cdouble()
        for operator in (encoding.normal, encoding.noise_normal)
    )
    inverse = torch.linalg.inv(normal + model.lambda_ * encoding.norm * torch.eye(len(normal)))
    return (inverse @ noise @ inverse).cfloat()


def _variance(step: int) -> Array:
    return _covariance(step).diagonal().real.view(1, _SIZE, _SIZE).numpy()
