"""The object in an image. A frame's median g and SNR are always those within it."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_fill_holes, uniform_filter

from ..base.arrays import Array
from ..recon.results import MapsResult

# These values, which separate the object from the background, are empirical.
_DIMMEST = 0.1  # of the image's 99th percentile
_OUTLINE_SNR = 2  # pure noise has a mean magnitude of √(π/2) = 1.25 times the noise map
_SMALLEST_OBJECT = 0.01  # of the voxels with maps; if the object is smaller, all of them are used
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


def object_mask(image: Array, noise: Array) -> Array:
    """Where the image is above a tenth of its peak, within an outline that stands out of the noise.

    A threshold on each voxel's own SNR would drop the worst voxels, which are the ones to report.
    """
    local, mapped = uniform_filter(np.abs(image), 3), noise > 0
    if not mapped.any():
        return mapped
    floor = _DIMMEST * np.percentile(local, 99)
    above_noise = (local > _OUTLINE_SNR * np.median(noise[mapped])).reshape(-1, *image.shape[-2:])
    outline = np.reshape([binary_fill_holes(plane) for plane in above_noise], image.shape)
    inside: Array = mapped & outline & (local > floor) & (np.abs(image) > floor / 2)
    return inside if inside.sum() > _SMALLEST_OBJECT * mapped.sum() else mapped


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
