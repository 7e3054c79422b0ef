"""The error bar of any real function of the frames, by central differences."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from .curve import LARGEST_RELATIVE_ERROR
from .noise import SeriesNoise, error_bar

_STEP = 0.1  # of the noise: far above the rounding of float32, and below any bend that is allowed
_REACH = 3  # standard deviations, over which the function must be about straight
# It may bend there as much as a relaxation time does at its largest error.
_LARGEST_BEND = 1 / (1 - _REACH * LARGEST_RELATIVE_ERROR) - 1


def propagated(
    function: Callable[[Array], Array], frames: Array, noise: SeriesNoise
) -> tuple[Array, Array]:
    """The value and its error bar (voxel,), both 0 where first order does not hold.

    `function` takes `frames` (frame, voxel). It is called four times for each component, and
    three times more.
    """
    frames, basis = frames.astype(complex), noise.basis
    steps = _STEP * noise.of_components()
    slopes = np.zeros(steps.shape, complex)
    with np.errstate(all="ignore"):  # outside the coil maps, most functions divide by 0
        value = function(frames.copy())
        for n, step in enumerate(steps):
            for part in (1, 1j):
                change = np.outer(part * basis[:, n], step)
                rise = function(frames + change) - function(frames - change)
                slopes[n] += part * np.where(step > 0, rise / (2 * step), 0)
        bar = error_bar(noise, slopes)
        is_sound = np.isfinite(value + bar) & steps.any(axis=0)
        # The likeliest noise that raises the value by one error bar.
        likeliest = basis @ np.where(is_sound & (bar > 0), noise.times(slopes) / bar, 0)
        for reach in (-_REACH, _REACH):
            bend = function(frames + reach * likeliest) - value - reach * bar
            is_sound &= np.abs(bend) <= _LARGEST_BEND * _REACH * bar
    return np.where(is_sound, value, 0), np.where(is_sound, bar, 0)
