"""Where fully sampled k-space shows signal, judged by its noise level.

The coil images of a Hann-windowed block hold white noise of known variance, so their summed power
follows a gamma law wherever there is no signal. A voxel shows signal if its power is beyond that
law, and beyond what the window can spill from brighter voxels.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter, maximum_filter1d
from scipy.special import gammainccinv

from ..base.arrays import SPACE, Array, Shape, centred_range

TISSUE_CONTRAST = 4.0  # tissue spans about this factor in brightness
_FALSE_ALARMS = 1e-3  # the chance that noise alone passes for signal anywhere in one image
# The noise variance is itself a measurement. A short noise scan leaves it this much too low.
_VARIANCE_MARGIN = 1.3
_COARSEST = 6  # samples along an axis; the window's main lobe then spans most of the view
# A blurred edge is at half height, so what is under half of its neighbour lies outside the object.
_EDGE_HEIGHT = 0.5
_SIDE_LOBE_MARGIN = 1.5  # the side lobes of several edges add up
_SURELY_SEEN = 4.0  # times the threshold: twice its amplitude, which noise cannot cancel


@dataclass(frozen=True)
class Scale:
    """The data at one resolution."""

    kspace: Array  # (coil, z, y, x), windowed so that its coil images have noise of variance 1
    power: Array  # (z, y, x), summed over the coils
    threshold: float  # the power that noise alone does not reach
    signal: Array  # boolean (z, y, x)


def scales(block: Array, variance: float) -> Iterator[Scale]:
    """From the whole `block` (coil, z, y, x) down, halving the resolution each time.

    A small object stands out at a fine scale, and a wide faint one at a coarse scale. `variance`
    is that of the noise in one sample.
    """
    longest = max(block.shape[1:])
    left_to_finer_scale = math.inf
    while True:
        shape = tuple(min(n, longest) for n in block.shape[1:])
        kspace = _windowed(block, shape) / np.float32(math.sqrt(variance))
        power = np.square(np.abs(coil_images(kspace)), dtype=np.float64).sum(0)
        threshold = noise_threshold(len(block), power.size)
        amplitude = np.sqrt(power)
        # Bright voxels are left to the finer scale, which gives a sharper outline.
        signal = (
            (power > threshold) & (power < left_to_finer_scale) & (amplitude > _spill(amplitude))
        )
        yield Scale(kspace, power, threshold, signal)
        longest //= 2
        if longest < _COARSEST:
            return
        # The power of a wide object, over the noise, grows with the size of a voxel.
        growth = power.size / math.prod(min(n, longest) for n in shape)
        left_to_finer_scale = _SURELY_SEEN * threshold * growth


def coil_images(kspace: Array) -> Array:
    """Centred (coil, z, y, x), but for a ramp of phase that all the coils share."""
    return np.fft.fftshift(scipy.fft.ifftn(kspace, axes=SPACE, norm="ortho"), SPACE)


def noise_threshold(coils: int, voxels: int) -> float:
    """The summed power of `coils` with noise of variance 1 stays below this in all `voxels`."""
    return _VARIANCE_MARGIN * float(gammainccinv(coils, _FALSE_ALARMS / voxels))


def _windowed(block: Array, shape: Shape) -> Array:
    """The central `shape` of the block under a Hann window whose mean square is 1."""
    for axis, size in zip(SPACE, shape, strict=True):
        k = centred_range(size)
        window = np.cos(np.pi * k / (size + 1)) ** 2
        window = (window / np.sqrt(np.mean(window**2))).astype(np.float32)
        central = np.moveaxis(block, axis, -1)[..., k + block.shape[axis] // 2]
        block = np.moveaxis(central * window, -1, axis)
    return block


def _spill(amplitude: Array) -> Array:
    """The most that other voxels can put into each voxel through the window.

    The side lobes of a Hann window stay below 1 / (π d (d² - 1)) at a distance of d voxels.
    """
    spill: Array = _EDGE_HEIGHT * maximum_filter(amplitude, 3, mode="wrap")
    for axis, size in enumerate(amplitude.shape):
        distance = 2
        while distance <= size // 2:
            further = distance * 3 // 2
            brightest = maximum_filter1d(amplitude, 2 * further - 1, axis, mode="wrap")
            share = _SIDE_LOBE_MARGIN / (math.pi * distance * (distance**2 - 1))
            spill = np.maximum(spill, share * brightest)
            distance = further
    return spill
