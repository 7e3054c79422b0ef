"""Images, coil maps and spectra, in the order in which the passes read them.

Whole planes are independent if the spectrum is constant along an axis, as along whole readouts.
That axis comes first, so that a plane stays in the cache. The other axes are the passes' z, y and
x, whatever they are in the image.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import SPACE, Array, Shape
from ...base.compiled import compiled
from .fft import Axis, frequencies, is_fast
from .lanes import LANES, POINT, REAL


def plane_axis(grid: Shape) -> int | None:
    """The first axis of a spectrum's `grid` (z, y, x) that needs no transform."""
    return next((axis for axis in SPACE if grid[axis] == 1), None)


def in_planes(values: Array, axis: int | None) -> Array:
    """A view (..., plane, z, y, x) of `values` (..., z, y, x)."""
    if axis is None:
        return values[..., None, :, :, :]
    return np.moveaxis(values, axis, -3)[..., None, :, :]


def strips(length: int) -> int:
    return math.ceil(length / LANES)


def empty(shape: Shape, dtype: np.dtype[np.void] = POINT) -> Array:
    """torch's memory starts at a cache line, unlike numpy's, so no vector straddles two."""
    memory = torch.empty(math.prod(shape) * dtype.itemsize, dtype=torch.uint8, device="cpu")
    return np.ndarray(shape, dtype, memory.numpy())


def numbers(points: Array) -> Array:
    """A view (..., real and imaginary, lane)."""
    return np.ndarray((*points.shape, points.itemsize // (4 * LANES), LANES), np.float32, points)


def packed(values: Array) -> Array:
    """Points (a, b, c, z, strip of x, y), from complex `values` (a, b, c, z, y, x)."""
    *others, height, width = values.shape
    points = empty((*others, strips(width), height))
    _pack(numbers(points), values.real, values.imag)
    return points


def unpack(values: Array, points: Array) -> None:
    """The reverse of `packed`, into `values`."""
    _unpack(values.real, values.imag, numbers(points))


@compiled
def _pack(points: Array, real: Array, imaginary: Array) -> None:
    """Planes (b) may be neighbours in memory, so they are read together."""
    for a in range(real.shape[0]):
        for c in range(real.shape[2]):
            for z in range(real.shape[3]):
                for strip in range(points.shape[4]):
                    first = strip * LANES
                    count = min(LANES, real.shape[5] - first)
                    for y in range(real.shape[4]):
                        for b in range(real.shape[1]):
                            point = points[a, b, c, z, strip, y]
                            re, im = real[a, b, c, z, y, first:], imaginary[a, b, c, z, y, first:]
                            for lane in range(count):
                                point[0, lane], point[1, lane] = re[lane], im[lane]
                            for lane in range(count, LANES):
                                point[0, lane] = point[1, lane] = 0


@compiled
def _unpack(real: Array, imaginary: Array, points: Array) -> None:
    for a in range(real.shape[0]):
        for c in range(real.shape[2]):
            for z in range(real.shape[3]):
                for strip in range(points.shape[4]):
                    first = strip * LANES
                    count = min(LANES, real.shape[5] - first)
                    for y in range(real.shape[4]):
                        for b in range(real.shape[1]):
                            point = points[a, b, c, z, strip, y]
                            re, im = real[a, b, c, z, y, first:], imaginary[a, b, c, z, y, first:]
                            for lane in range(count):
                                re[lane], im[lane] = point[0, lane], point[1, lane]


def on_a_fast_grid(spectrum: Tensor, extent: Shape) -> Tensor:
    """The same convolution of `extent` voxels, on lengths for which there are FFTs.

    Along any other, the point-spread function is laid on a grid of twice the extent or more, which
    holds every distance between two voxels: the Toeplitz embedding.
    """
    for axis in SPACE:
        voxels, length = extent[axis], spectrum.shape[axis]
        if is_fast(voxels, length):
            continue
        grid = next(n for n in range(2 * voxels, 4 * voxels + 1, 2) if is_fast(voxels, n))
        distances = torch.arange(1 - voxels, voxels, device="cpu")
        spread = torch.fft.ifft(spectrum.movedim(axis, -1))
        embedded = spread.new_zeros((*spread.shape[:-1], grid))
        embedded[..., distances % grid] = spread[..., distances % length]
        longer = torch.fft.fft(embedded).movedim(-1, axis)
        spectrum = longer if spectrum.is_complex() else longer.real
    return spectrum


def packed_spectrum(spectrum: Array, axes: tuple[Axis, Axis, Axis]) -> Array:
    """For `add_terms`, from ([channel, channel,] z, y, x). It takes the FFTs' normalisation."""
    if spectrum.ndim == 3 and not np.iscomplexobj(spectrum):
        parts = [spectrum]
    else:
        entries = spectrum.reshape(-1, *spectrum.shape[-3:])
        parts = [part for entry in entries for part in (entry.real, entry.imag)]
    kz, ky, kx = map(frequencies, axes)
    spare_lanes = -axes[1].length % LANES  # they hold zeros, so any frequency will do
    ky = np.pad(ky, ((0, 0), (0, spare_lanes))).reshape(len(ky), -1, LANES)
    result = empty((*ky.shape[:2], *kz.shape, *kx.shape, len(parts)), REAL)
    scale = 1 / math.prod(spectrum.shape[-3:])
    for number, part in enumerate(parts):
        for strip in np.ndindex(ky.shape[:2]):
            slab = part.take(ky[strip], 1).transpose(0, 2, 1)[kz[..., None, None], kx]
            np.multiply(slab, scale, out=result["re"][strip][..., number, :])
    return result
