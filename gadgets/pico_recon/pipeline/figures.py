"""A frame's median g and SNR, which are always those within the object; and empty frames."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..calibration.object import object_mask
from ..recon.results import MapsResult

# In noise alone, the mean of SNR² was up to 0.8 above its theoretical value in simulated scans,
# because coil maps fit a little of that noise.
_EMPTY_EXCESS = 1.0
_EMPTY_PEAK = 6.0  # standard deviations, which noise exceeds in about one voxel of 10⁹


@dataclass(frozen=True)
class Medians:
    g: float
    snr: float

    @classmethod
    def of(cls, image: Array, maps: MapsResult) -> "Medians":
        inside = object_mask(image, maps.noise)
        if not inside.any():
            return cls(0.0, 0.0)
        return cls(float(np.median(maps.g[inside])), float(np.median(maps.snr[inside])))


def is_empty(image: Array, noise: Array, channels: int = 1) -> bool:
    """Whether the image is noise alone, with neither a faint large object nor a bright small one.

    `channels` is the number whose noise adds up in the magnitude, as in a root sum of squares.
    """
    if not (np.isfinite(image).all() and np.isfinite(noise).all()):
        return False
    mapped = noise > 0
    if not mapped.any():
        return True
    snr = np.abs(image[mapped]) / noise[mapped]
    excess = np.mean(snr**2) - 2 * channels
    return bool(excess < _EMPTY_EXCESS and snr.max() < np.sqrt(2 * channels) + _EMPTY_PEAK)
