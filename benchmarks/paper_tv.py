"""The paper's findings on TV compressed sensing.

k-space probes converge as replicas do, so their gain is the cost of a sample: a product with the
Jacobian is cheaper than a reconstruction. The first-order map departs most from true repeats where
the noise is as large as the differences that TV flattens. Noise far above λ' makes TV nearly
linear again.
"""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pico_recon import Result, reconstruct
from pico_recon.base.arrays import Array
from pico_recon.settings import Settings
from pico_recon.settings_files import with_preset
from pico_recon.simulate.kspace import on_grid, poisson_disc
from pico_recon.simulate.objects import loop_coils, phantom, textured_phantom

from . import cases
from .figures import heading, row, save_maps
from .measure import relative_error, timed

_SHAPE = (48, 48)
_COILS = 15
_SAMPLES = 100
_BASE_SNR = 45  # dB: the mean image in the object over σ


def efficiency(folder: Path) -> Iterator[str]:
    """Each estimator against its own limit, as in the paper: from two independent runs."""
    preset = with_preset(Settings(), "paper_tv").flat()
    case = cases.poisson(_SHAPE[0], _COILS, {**preset, "coils.crop": 0})
    case = dataclasses.replace(case, maps=_maps())
    times, pictures = {}, {}
    yield heading("Estimator", "Samples to 2%", "Seconds to 2%", "Against `pmr`")
    for estimator, count in (("pmr", _SAMPLES), ("pico", _SAMPLES), ("coloured", None)):
        changes = {"estimator": estimator, "samples": count, "target_error": 0.02}
        runs = [timed(case, {"noise_map": changes, "seed": seed}) for seed in (0, 1)]
        first, second = (run.estimate.variance.sqrt().numpy() for run in runs)
        more = (relative_error(first, second) / math.sqrt(2) / 0.02) ** 2 if count else 1
        times[estimator] = more * np.mean([run.map_seconds for run in runs])
        samples, gain = runs[0].estimate.samples * more, times["pmr"] / times[estimator]
        yield row(f"`{estimator}`", f"{samples:.0f}", f"{times[estimator]:.0f}", f"{gain:.1f}×")
        pictures[f"{estimator}, N = {runs[0].estimate.samples}"] = first
    save_maps(folder / "paper_tv.png", [pictures], "Noise for σ = √2")


def noise_sweep(folder: Path) -> Iterator[str]:
    """The map of one noisy scan against the spread of independent repeats of that scan."""
    mask, inside = poisson_disc(_SHAPE, 2, 12), phantom(_SHAPE) != 0
    clean = on_grid(textured_phantom(_SHAPE) * _maps()) * mask
    base = np.abs(textured_phantom(_SHAPE))[inside].mean() * 10 ** (-_BASE_SNR / 20)
    noise = np.random.default_rng(0).standard_normal((*clean.shape, 2)) @ [1, 1j] / math.sqrt(2)
    pictures: list[dict[str, Array]] = [{}, {}]
    yield heading("Noise", "Input SNR", "Median SNR in the image", "Map / repeats", "By voxel")
    for factor in (1, 5, 10, 50, 100, 200):
        sigma = factor * base
        first_order = _run(clean + sigma * noise * mask, sigma, "coloured", 24)
        # Replicas of noise-free data are true repeats.
        repeats = _run(clean, sigma, "pmr", _SAMPLES)
        ours, truth = first_order.noise[inside], repeats.noise[inside]
        sampling = first_order.estimated_error**2 + 1 / (4 * _SAMPLES)
        by_voxel = math.sqrt(max(0, relative_error(ours, truth) ** 2 - sampling))
        yield row(
            f"{factor}×",
            f"{_BASE_SNR - 20 * math.log10(factor):.0f} dB",
            f"{np.median(first_order.snr[inside]):.3g}",
            f"{np.linalg.norm(ours) / np.linalg.norm(truth):.3f}",
            f"{by_voxel:.1%}",
        )
        pictures[0][f"first order, {factor}×"] = first_order.noise / sigma
        pictures[1][f"repeats, {factor}×"] = repeats.noise / sigma
    save_maps(folder / "paper_sweep.png", pictures, "Noise / σ")


def _maps() -> Array:
    maps = loop_coils(_COILS, _SHAPE)
    return maps / np.linalg.norm(maps, axis=0)


def _run(kspace: Array, sigma: float, estimator: str, samples: int) -> Result:
    settings = {"noise_map": {"estimator": estimator, "samples": samples}}
    return reconstruct(
        kspace, _maps(), noise_covariance=sigma**2, preset="paper_tv", settings=settings
    )
