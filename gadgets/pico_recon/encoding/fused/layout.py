"""Images, coil maps and spectra, in the order in which the passes read them.

Whole planes are independent if the spectrum is constant along an axis, as along whole readouts.
That axis comes first, so that a plane stays in the cache. The other axes are the passes' z, y and
x, whatever they are in the image.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...base import pacing
from ...base.arrays import SPACE, Array, Shape
from ...base.compiled import compiled
from ...base.lanes import CACHE_LINE, LANES, POINT, REAL, fetch, gather, load, scatter, store
from .fft import Axis, frequencies, is_fast, start

# By the axis of the planes. Axis 5 has length 1.
_ORDERS = {
    None: (0, 5, 1, 2, 3, 4),
    -3: (0, 2, 1, 5, 3, 4),
    -2: (0, 3, 1, 5, 2, 4),
    -1: (0, 4, 1, 5, 2, 3),
}


def plane_axis(grid: Shape) -> int | None:
    """The first axis of a spectrum's `grid` (z, y, x) that needs no transform."""
    return next((axis for axis in SPACE if grid[axis] == 1), None)


def in_planes(values: Array, axis: int | None) -> Array:
    """A view (a, plane, b, z, y, x) of `values` (a, b, z, y, x)."""
    return values[..., None].transpose(_ORDERS[axis])


def strips(length: int) -> int:
    return math.ceil(length / LANES)


def empty(shape: Shape, dtype: np.dtype[np.void] = POINT) -> Array:
    """It starts at a cache line, so that no vector straddles two."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, offset=-memory.ctypes.data % CACHE_LINE)


def numbers(points: Array) -> Array:
    """A flat view, for numpy's arithmetic."""
    return np.ndarray(points.nbytes // 4, np.float32, points)


def packed(values: Array) -> Array:
    """Points (a, plane, b, z, strip of x, y), from complex `values` (a, plane, b, z, y, x)."""
    *others, height, width = values.shape
    points = empty((*others, strips(width), height))
    _copy(points, values.real, True)
    return points


def unpack(values: Array, points: Array) -> None:
    """The reverse of `packed`, into `values`."""
    _copy(points, values.real, False)


@compiled
def _copy(points: Array, real_parts: Array, to_points: bool) -> None:
    """The real parts show where the complex numbers are. Being never contiguous, they are one
    type to numba, whatever their order. Planes may be neighbours in memory, so they go together.
    """
    first, planes, second, depth, height, width = real_parts.shape
    _, to_next_plane, _, _, to_next_row, stride = real_parts.strides
    for a, b, z, y in np.ndindex(first, second, depth, height):
        row, strips_of_row = start(real_parts[a, 0, b, z, y]), points[a, :, b, z, :, y]
        for strip in range(points.shape[4]):
            count, corner = width - strip * LANES, row + strip * LANES * stride
            if stride > CACHE_LINE:  # the CPU does not foresee such reads
                for lane in range(LANES):
                    fetch(corner + to_next_row + lane * stride)
                    fetch(corner + to_next_row + lane * stride + (planes - 1) * to_next_plane)
            for plane in range(planes):
                point, address = strips_of_row[plane, strip], corner + plane * to_next_plane
                # With a constant count, a whole strip needs no test for each lane.
                if to_points and count >= LANES:
                    store(point, gather(address, stride, np.intp(LANES)))
                elif to_points:
                    store(point, gather(address, stride, count))
                elif count >= LANES:
                    scatter(address, stride, np.intp(LANES), load(point))
                else:
                    scatter(address, stride, count, load(point))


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
    """(parity of ky, strip of ky, parity of kz, kz, parity of kx, kx, number), normalised.

    `spectrum` is (channel, channel, z, y, x). The numbers are the real and imaginary parts of its
    entries, or its one real number.
    """
    entries = spectrum.reshape(-1, *spectrum.shape[-3:])
    parts = list(entries)
    if len(entries) > 1 or np.iscomplexobj(entries):
        parts = [part for entry in entries for part in (entry.real, entry.imag)]
    kz, ky, kx = map(frequencies, axes)
    spare_lanes = -axes[1].length % LANES  # they hold zeros, so any frequency will do
    ky = np.pad(ky, ((0, 0), (0, spare_lanes))).reshape(len(ky), -1, LANES)
    result = empty((*ky.shape[:2], *kz.shape, *kx.shape, len(parts)), REAL)
    scale = 1 / math.prod(spectrum.shape[-3:])
    for number, part in enumerate(parts):
        for strip in np.ndindex(ky.shape[:2]):
            pacing.checkpoint()
            slab = part.take(ky[strip], 1).transpose(0, 2, 1)[kz[..., None, None], kx]
            np.multiply(slab, scale, out=result["re"][strip][..., number, :])
    return result
