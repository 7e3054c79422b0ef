"""The shift between two repetitions, and how it is undone without smoothing the noise."""

import math

import numpy as np
from scipy import fft, ndimage

from ...base.arrays import Array

SHIFT_BAND = 0.15  # cycles per voxel; the phase there does not wrap for shifts of up to 3 voxels
SMALLEST_SHIFT = 0.02  # voxels; below it the gradient describes a shift to 0.1% of its effect


def shift_between(first: Array, second: Array) -> Array:
    """In voxels along (z, y, x), from the slope of the phase between the two spectra."""
    axes = [*map(fft.fftfreq, first.shape[:-1]), fft.rfftfreq(first.shape[-1])]
    low = [np.flatnonzero(np.abs(frequencies) < SHIFT_BAND) for frequencies in axes]
    cross = fft.rfftn(first)[np.ix_(*low)] * fft.rfftn(second)[np.ix_(*low)].conj()
    grids = np.meshgrid(*(k[kept] for k, kept in zip(axes, low, strict=True)), indexing="ij")
    slopes = 2 * np.pi * np.stack([grid.ravel() for grid in grids], axis=1)
    weights = np.sqrt(np.abs(cross.ravel()))
    phases = np.angle(cross.ravel())
    shift: Array = np.linalg.lstsq(slopes * weights[:, None], phases * weights, rcond=None)[0]
    return shift


def moved_back(image: Array, variance: Array, shift: Array) -> tuple[Array, Array]:
    """The magnitude of `image` and its `variance`, less the `shift`.

    A phase ramp in k-space keeps the noise's power at every frequency. Linear interpolation by half
    a voxel would halve it.
    """
    for axis in np.flatnonzero(np.abs(shift) >= SMALLEST_SHIFT).tolist():
        rows, slope = _periodic_rows(image, axis)
        size = rows.shape[-1]
        ramp = np.exp(2j * np.pi * fft.fftfreq(size) * shift[axis])
        if np.isrealobj(rows):
            if size % 2 == 0:  # the highest frequency of a real image has a sign and no phase
                ramp[size // 2] = math.copysign(1, ramp[size // 2].real)
            rows = fft.ifft(fft.fft(rows) * ramp).real
        else:
            rows = fft.ifft(fft.fft(rows) * ramp)
        image = np.moveaxis(rows + slope * (np.arange(size) + shift[axis]), -1, axis)
    if np.abs(shift).max() >= 0.5:
        variance = ndimage.shift(variance, -np.round(shift), order=0)
    return np.abs(image).astype(float), variance


def gradient(image: Array, axis: int) -> Array:
    """Through k-space, since differences of neighbours do not see the ringing beside an edge."""
    rows, slope = _periodic_rows(image, axis)
    size = rows.shape[-1]
    derivative = fft.irfft(fft.rfft(rows) * 2j * np.pi * fft.rfftfreq(size), size)
    gradient: Array = np.moveaxis(derivative + slope, -1, axis)
    return gradient


def _periodic_rows(image: Array, axis: int) -> tuple[Array, Array]:
    """The rows along `axis`, less the slope that makes their two ends meet; and that slope.

    An object that leaves the view would otherwise give an FFT a step, which rings across the row.
    """
    rows = np.moveaxis(image, axis, -1)
    size = rows.shape[-1]
    slope = (rows[..., -1:] - rows[..., :1]) / size
    return rows - slope * np.arange(size), slope
