"""Compressed-sensing maps of one scan against the spread over true repeats, on a real brain."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from tests.support.dense import complex_noise, error

from pico_recon import Result, reconstruct
from pico_recon.base.arrays import Array, resize
from pico_recon.base.compute import select
from pico_recon.calibration.espirit import espirit
from pico_recon.settings import CoilSettings
from pico_recon.simulate.kspace import poisson_disc

from .bart import read_cfl
from .cases import SHARED
from .speed import Bench, Row

_SIDE = 64
_REPEATS = 200
_CALIBRATION = 12  # lines and columns that are sampled in full
# σ over the median of the image in the object, and about the SNR that TV then has.
_NOISE_FOR_SNR = {10: 0.076, 30: 0.028, 100: 0.0083, 1000: 0.0008}
_OBJECT = 0.15  # of the image's 99th percentile


@dataclass(frozen=True)
class Brain:
    """Poisson-disc R = 4 of the centre of a real scan, whose own noise is part of the object."""

    kspace: Array
    mask: Array
    maps: Array
    inside: Array  # the object
    level: float  # the image's median there

    @classmethod
    def load(cls, shared: Path, side: int) -> "Brain":
        kspace = read_cfl(shared / "scans/brain_full.cfl")
        y, x = (slice(n // 2 - side // 2, n // 2 + side // 2) for n in kspace.shape[1:])
        kspace = kspace[:, y, x]
        shape, settings = (1, side, side), CoilSettings()
        centre = resize(
            torch.from_numpy(kspace[:, None].copy()), (1, *[settings.calibration_size] * 2)
        )
        vectors, eigenvalue = espirit(centre, 0, shape, (1, 1, 1), settings, select("cpu"))
        maps = (vectors * (eigenvalue > settings.crop)).numpy()[:, 0]
        only_image = {"noise_map.estimator": "none"}
        image = np.abs(reconstruct(kspace, maps, noise_covariance=1, settings=only_image).image)
        inside = image > _OBJECT * np.percentile(image, 99)
        mask = poisson_disc((side, side), 4, _CALIBRATION)
        return cls(kspace * mask, mask, maps, inside, float(np.median(image[inside])))

    def scan(self, method: str, noise: float, seed: int, **noise_map: object) -> Result:
        """`noise` is σ over the image's `level`."""
        sigma = noise * self.level
        data = self.kspace + sigma * complex_noise(seed, *self.kspace.shape) * self.mask
        settings = {"recon.method": method, "noise_map": noise_map}
        return reconstruct(data, self.maps, noise_covariance=sigma**2, settings=settings)

    def spread(self, method: str, noise: float, repeats: int) -> Array:
        scans = (self.scan(method, noise, seed, estimator="none") for seed in range(1, repeats + 1))
        return np.std([np.abs(scan.image) for scan in scans], axis=0, ddof=1)


def distance(noise: Array, spread: Array, repeats: int) -> float:
    """The error of a noise map, less that which the `spread` of so many `repeats` has itself."""
    return math.sqrt(max(0, error(noise, spread) ** 2 - 1 / (2 * repeats)))


def true_repeats(bench: Bench) -> Iterator[Row]:
    if not SHARED.exists():
        return
    brain = Brain.load(SHARED, _SIDE)
    for method, (nominal, noise) in itertools.product(("tv", "wavelet"), _NOISE_FOR_SNR.items()):
        spread = brain.spread(method, noise, _REPEATS)
        ours = brain.scan(method, noise, 0)
        first = brain.scan(method, noise, 0, estimator="coloured", samples=48)
        errors = [distance(result.noise, spread, _REPEATS) for result in (ours, first)]
        levels = [np.linalg.norm(result.noise) / np.linalg.norm(spread) for result in (ours, first)]
        yield Row(
            f"`{method}` of a 64² brain against true repeats, SNR near {nominal}",
            f"SNR {np.median(ours.snr[brain.inside]):.0f}: {errors[0]:.1%}, level {levels[0]:.3f} "
            f"({ours.samples} replicas, reported {ours.estimated_error:.1%})",
            f"first-order {errors[1]:.1%}, level {levels[1]:.3f}",
            errors[0] / errors[1],
            1,
        )
