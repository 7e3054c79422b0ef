"""The object in an image: where maps are summarised, and where coil maps may end."""

import numpy as np
from scipy.ndimage import binary_fill_holes, uniform_filter

from ..base.arrays import Array

# These values, which separate the object from the background, are empirical.
_DIMMEST = 0.1  # of the image's 99th percentile
_OUTLINE_SNR = 2  # pure noise has a mean magnitude of √(π/2) = 1.25 times the noise map
_SMALLEST_OBJECT = 0.01  # of the voxels with maps; if the object is smaller, all of them are used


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


def object_support(image: Array, noise: Array) -> Array:
    """The object (z, y, x) and its dark inner parts, where another contrast may have signal."""
    return np.stack([binary_fill_holes(plane) for plane in object_mask(image, noise)])
