"""Stacks of stars or spirals: trajectories whose kz lie on the Cartesian grid.

    F = (a 2D transform in each plane of kz) · (an FFT along z)

So the transforms, the density weights and the point-spread function can be found plane by plane,
and z needs no padding.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..base.arrays import Array, Shape, fingerprint
from .nufft import Nufft

# In grid cells. Rounding k to float32 moves it by up to 3e-8 cells for each partition.
_ON_GRID = 2e-5


@dataclass(frozen=True)
class Plane:
    index: int  # of its kz, in FFT order
    samples: Array  # indices into the whole trajectory
    k: Array  # (sample, 3), with kz = 0


def planes_of(k: Array, shape: Shape) -> list[Plane]:
    """The sampled planes of a stack, or none if `k` (sample, 3) in cycles per voxel is no stack."""
    cells = k[:, 0].astype(np.float64) * shape[0]
    if min(shape) == 1 or np.abs(cells - cells.round()).max() > _ON_GRID:
        return []
    indices = cells.round().astype(int) % shape[0]
    planes = []
    for index in np.unique(indices):
        samples = np.flatnonzero(indices == index)
        planes.append(Plane(int(index), samples, k[samples] * np.array([0, 1, 1], k.dtype)))
    return planes


def for_each_plane(
    planes: list[Plane], values: Array, function: Callable[[Array, Array], Array]
) -> list[Array]:
    """`function` of each plane's k and its part of `values` (sample,), once for equal planes."""
    found: dict[bytes, Array] = {}
    results = []
    for plane in planes:
        key = fingerprint(plane.k, values[plane.samples])
        if key not in found:
            found[key] = function(plane.k, values[plane.samples])
        results.append(found[key])
    return results


class StackNufft:
    """The sums of `Nufft`, for a stack."""

    def __init__(self, planes: list[Plane], shape: Shape) -> None:
        self._planes, self._shape = planes, shape
        self._count = sum(len(plane.samples) for plane in planes)
        self._nuffts = [Nufft(planes[0].k, (1, *shape[1:]))]
        for previous, plane in itertools.pairwise(planes):
            is_same = np.array_equal(plane.k, previous.k)
            self._nuffts.append(self._nuffts[-1] if is_same else Nufft(plane.k, (1, *shape[1:])))

    def to_grid(self, samples: Array) -> Array:
        hybrid = np.zeros(self._shape, np.complex64)  # (kz, y, x)
        for plane, nufft in zip(self._planes, self._nuffts, strict=True):
            hybrid[plane.index] = nufft.to_grid(samples[plane.samples])[0]
        grid: Array = np.fft.fftshift(scipy.fft.ifft(hybrid, axis=0, norm="forward"), axes=0)
        return grid

    def to_samples(self, grid: Array) -> Array:
        hybrid = scipy.fft.fft(np.fft.ifftshift(grid, axes=0), axis=0)
        samples = np.empty(self._count, np.complex64)
        for plane, nufft in zip(self._planes, self._nuffts, strict=True):
            samples[plane.samples] = nufft.to_samples(hybrid[plane.index])
        return samples
