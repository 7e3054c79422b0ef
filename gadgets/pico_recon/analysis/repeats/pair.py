"""The spread between two repetitions, over the noise that the maps claim.

Each frame is subtracted from the next, as in NEMA's difference method:

1. The later frame is moved onto the earlier one. Magnitudes are subtracted, so phase may drift.
2. Bright voxels away from edges are chosen.
3. A smooth change of level and a small rotation are fitted to the difference, and removed.
4. Each voxel is divided by the noise that the two maps claim for it. The ratio is the root mean
   square, corrected for the lower spread of a faint magnitude and for the noise that the fit took.

Whatever is fitted or chosen comes from the mean of the two frames. Its noise is independent of the
noise in their difference, so neither the choice of voxels nor a fitted term can follow that noise.

Slow changes cancel, so this is not the temporal SNR. Physiological noise, flow, motion through the
slice and the noise of coil maps that are estimated for each frame all count as spread. A magnitude
cannot be moved exactly: half a voxel at an SNR of 200 gave 1.3 in a brain and up to 3.3 in phantoms
with sharp edges, where complex images gave 1.0.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...base.arrays import Array
from .drift import without_drift
from .motion import moved_back, shift_between

# An edge is a range of over 6 standard deviations among a voxel's neighbours. In the mean of two
# frames noise alone spans 2.1 in 2D and 2.8 in 3D.
EDGE = 6.0
FLATTEST_SHARE = 1 / 3  # of the bright voxels is kept even if all are edges, as at a very high SNR
FEWEST_VOXELS = 50  # independent voxels give a standard deviation within 10%
MOST_VOXELS = 20_000  # give it within 0.5%; more would only cost time
# The SNR times the fraction of a voxel moved. A magnitude image cannot be moved exactly. Up to this
# product the rest added under 5% on simulated phantoms with sharp edges, and on a real brain.
HARMLESS_MOTION = 10.0
# The power of the fitted rotation over that of the rest. The fit is of first order. Below this
# share it left under 5% in phantoms and a brain that were turned by up to 2°.
# A turn of 5° may escape it.
HARMLESS_TURN = 0.03
# If nothing turned, that share times the independent voxels is χ² with at most 9 degrees of
# freedom. Chance exceeds this once in 2,000 pairs.
CERTAIN_TURN = 30.0
SHORTEST_AXIS = 8  # voxels; a shorter axis has no frequency but 0 in SHIFT_BAND, or just one
CORRELATION_REACH = 4  # voxels; it covers the main lobe of fourfold zero filling


@dataclass(frozen=True)
class Repetition:
    image: Array  # (z, y, x), magnitude or complex
    variance: Array  # as claimed; 0 where there is no map
    channels: int  # whose noise adds up in the magnitude; 0 if that is not to be corrected
    lowest_snr: float


@dataclass(frozen=True)
class Pair:
    ratio: float
    voxels: int
    independent_voxels: float
    shift: float
    moved: bool


def compare(earlier: Repetition, later: Repetition) -> Pair | None:
    first = np.abs(earlier.image).astype(float)
    shift = shift_between(first, np.abs(later.image).astype(float))
    second, second_variance = moved_back(later.image, later.variance, shift)
    mapped = _interior((earlier.variance > 0) & (second_variance > 0))
    if mapped.sum() < FEWEST_VOXELS:
        return None

    mean, difference = (first + second) / 2, second - first
    claimed = np.sqrt(np.where(mapped, (earlier.variance + second_variance) / 2, np.inf))
    snr = ndimage.uniform_filter(mean, 3) / claimed
    edges = (ndimage.maximum_filter(mean, 3) - ndimage.minimum_filter(mean, 3)) / claimed

    # Which voxels are bright and flat depends on the true noise, and the claim may be far off.
    # So the brightest voxels give a first ratio, which is then used to choose again.
    ratio, pair = 0.0, None
    for _ in range(2):
        if pair is None:
            count = max(4 * FEWEST_VOXELS, int(mapped.sum()) // 10)
            bright = mapped & (snr >= np.sort(snr[mapped])[-count:][0])
        else:
            bright = _interior(snr > later.lowest_snr * ratio, border=False) & mapped
        if bright.sum() < FEWEST_VOXELS:
            return None
        flattest = np.sort(edges[bright])[: max(FEWEST_VOXELS, int(FLATTEST_SHARE * bright.sum()))]
        chosen = np.flatnonzero(bright & (edges <= max(EDGE * ratio, flattest[-1])))
        chosen = chosen[:: math.ceil(len(chosen) / MOST_VOXELS)]

        residual, gain, terms, turned = without_drift(difference, mean, claimed, chosen)
        # The fit has in effect scaled the two frames, and so their noise, towards each other.
        variance = (1 + gain / 2) ** 2 * earlier.variance.flat[chosen]
        variance += (1 - gain / 2) ** 2 * second_variance.flat[chosen]
        if ratio > 0:
            variance *= _magnitude_variance(snr.flat[chosen] / ratio, later.channels)
        scores = residual / np.sqrt(variance)
        # Each fitted term has taken the noise of one independent voxel.
        independent = len(chosen) / _correlated_voxels(scores, chosen, mean.shape)
        freedom = max(independent - terms, independent / 2)
        ratio = math.sqrt(np.mean(scores**2) * independent / freedom)
        signal = float(np.median(snr.flat[chosen]))
        moved = signal * float(np.linalg.norm(shift - np.round(shift))) > HARMLESS_MOTION * ratio
        moved |= turned > max(HARMLESS_TURN, CERTAIN_TURN / independent)
        pair = Pair(ratio, len(chosen), freedom, float(np.linalg.norm(shift)), moved)
    return pair


def _interior(mask: Array, border: bool = True) -> Array:
    """Without its outermost voxels; with `border`, also those that motion brings into the view."""
    long_axes = [size >= SHORTEST_AXIS for size in mask.shape]
    modes = ["constant" if border and long else "nearest" for long in long_axes]
    interior: Array = ndimage.minimum_filter(mask, [min(3, n) for n in mask.shape], mode=modes)
    return interior


def _magnitude_variance(snr: Array, channels: int) -> Array:
    """Over the variance of a bright voxel, where the mean magnitude is `snr` times the noise.

    This is the first order in 1 / snr² of the non-central chi distribution, which for one channel
    is Rice's. The 2 is fitted to the exact moments; above the lowest SNR they agree within 1%.
    """
    if channels == 0:
        return np.ones_like(snr)
    variance: Array = 1 - (channels - 0.5) / (snr**2 - 2)
    return variance


def _correlated_voxels(scores: Array, chosen: Array, shape: tuple[int, ...]) -> float:
    """How many voxels count as one: the sum of the squared correlations of a voxel with all others.

    It is 1 for white noise, and 4 after twofold zero filling in 2D. It is taken axis by axis.
    """
    power = np.mean(scores**2)
    if power == 0:
        return 1.0
    values, present = np.zeros(shape), np.zeros(shape, bool)
    values.flat[chosen], present.flat[chosen] = scores, True
    voxels = 1.0
    for axis, size in enumerate(shape):
        rows, known = np.moveaxis(values, axis, 0), np.moveaxis(present, axis, 0)
        squares = 1.0
        for lag in range(1, min(size, CORRELATION_REACH + 1)):
            pairs = np.count_nonzero(known[lag:] & known[:-lag])
            if pairs >= FEWEST_VOXELS:
                squares += 2 * float(np.sum(rows[lag:] * rows[:-lag]) / (pairs * power)) ** 2
        voxels *= squares
    return voxels
