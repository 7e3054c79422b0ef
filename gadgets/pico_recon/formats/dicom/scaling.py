"""Real values as 16-bit integers and a rescale slope.

Each plane has its own slope, and nothing is clipped. A voxel is within 1/131,070 of its plane's
peak, or twice that in a series with negative values. Planes whose peaks differ by under 0.016 share
the larger slope, so in tiny units the whole series has one.
"""

import numpy as np

from ...base.arrays import Array
from ..output import IMAGE, SNR, Series
from .values import decimal

TOLERANCE = 0.005  # of a voxel's own value

# dcm2niix takes slopes that differ by float32's epsilon or less as equal, however small they are,
# and then applies the first to all. Twice that allows for its rounding them to float32.
_LEAST_DIFFERENCE = 2 * float(np.finfo(np.float32).eps)
# The share of a plane's nonzero voxels that may miss the tolerance without a warning. A map has
# a few small values at its rim. Signal falls to 0 in air, which may be most of a plane.
_MAY_MISS_IN_MAP = 0.01
_MAY_MISS_IN_SIGNAL = 0.9


def slopes_for(peaks: list[float], stored: np.dtype[np.integer]) -> dict[float, float]:
    """The finest slope for each plane's peak, such that any two are equal or clearly differ."""
    slopes: dict[float, float] = {}
    slope = None
    for peak in sorted(set(peaks), reverse=True):
        finest = float(decimal(peak / np.iinfo(stored).max))
        if slope is None:
            slope = finest or 1.0
        elif finest and slope - finest > _LEAST_DIFFERENCE * max(1, slope):
            slope = finest
        slopes[peak] = slope
    return slopes


def integers(plane: Array, slope: float, stored: np.dtype[np.integer]) -> Array:
    whole: Array = np.rint(plane.astype(float) / slope).astype(stored)
    return whole


def is_too_coarse(plane: Array, restored: Array, series: Series) -> bool:
    """Whether rounding has changed values that matter by more than the tolerance."""
    missed = np.count_nonzero(np.abs(restored - plane) > TOLERANCE * np.abs(plane))
    allowed = (
        _MAY_MISS_IN_SIGNAL if series in (IMAGE, SNR) or series.is_signed else _MAY_MISS_IN_MAP
    )
    return bool(missed > allowed * np.count_nonzero(plane))
