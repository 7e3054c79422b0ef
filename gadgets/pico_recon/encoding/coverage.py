"""The region of a Cartesian grid that a scan covers, and how the rest is zero-filled.

    R = grid points in the covered region / points sampled

This is the R of the g-factor (the paper's Eq. 11). Finding the region, so that partial Fourier and
elliptical shutters do not count as acceleration, is an addition.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, centred_range

Limits = tuple[tuple[int, int] | None, ...]

# Radii are 1 at the sampled extent of each axis, so an ellipse reaches 1 and a rectangle √2.
# The values themselves are empirical.
_SHUTTER_RADIUS = 1.15  # sampling that stays inside this radius has an elliptical shutter
_RIM = 0.85  # with a shutter, points missing beyond this radius do not make a lattice irregular
_SHUTTER_SPAN = 8  # grid steps that two axes must span before a shutter is looked for
_EDGE_GAPS = 3  # irregular lines cover an edge that is within this many of their widest gaps


@dataclass(frozen=True)
class Coverage:
    """How a mask enters the normal operator.

    Outside the covered region the data count as measured zeros, at the density of the inside,
    so that the coils cannot extrapolate them. A lattice is continued as a lattice, which keeps
    classical SENSE for it.
    """

    weights: Array  # shaped like the mask: 1 where sampled, the zero filling outside
    points: float  # grid points in the covered region
    uniform: bool  # the samples form a lattice
    region: Array  # boolean, shaped like the mask


def coverage(mask: Array, limits: Limits = (None, None, None)) -> Coverage:
    """Analyse a boolean mask (z, y, x).

    `limits` are the first and last index that the scan was meant to cover, for each axis.
    """
    used = np.argwhere(mask)
    region = np.ones(mask.shape, bool)
    for axis, size in enumerate(mask.shape):
        inside = _covered_along(np.unique(used[:, axis]), size, limits[axis])
        region &= np.expand_dims(inside, tuple({0, 1, 2} - {axis}))
    radius = _radius(used, mask.shape)
    interior = region
    long_axes = np.count_nonzero(np.ptp(used, axis=0) >= _SHUTTER_SPAN)
    has_shutter = long_axes > 1 and radius[mask].max() < _SHUTTER_RADIUS
    if has_shutter:
        region = region & (radius <= radius[mask].max())
        interior = region & (radius < _RIM)

    lattice, spacing = lattice_through(used, mask.shape)
    if not (lattice & interior & ~mask).any():
        whole = len(used) == np.count_nonzero(lattice)
        points = mask.size if whole else min(mask.size, spacing * len(used))
        return Coverage(_lattice_weights(lattice, region), points, uniform=True, region=region)
    points = int(np.count_nonzero(region))
    weights = np.where(region, mask, len(used) / points).astype(np.float32)
    return Coverage(weights, points, uniform=False, region=region)


def _lattice_weights(lattice: Array, region: Array) -> Array:
    """Weights that keep the lattice's density in the wider gap where the grid wraps round."""
    weights = lattice.astype(np.float32)
    for axis, size in enumerate(lattice.shape):
        lines, outside = np.moveaxis(weights, axis, -1), ~np.moveaxis(region, axis, -1)
        used = np.moveaxis(lattice, axis, -1)
        first, last = used.argmax(-1), size - 1 - used[..., ::-1].argmax(-1)
        missing = (first + size - last) * (used.sum(-1) - 1) / np.maximum(last - first, 1) - 1
        low = outside[..., 0] & (first > 0)
        lines[..., 0] += missing.clip(0) * low
        lines[..., -1] += missing.clip(0) * (outside[..., -1] & ~low)
    return weights


def _covered_along(lines: Array, size: int, limits: tuple[int, int] | None) -> Array:
    """(size,): True at the indices of one axis that the sorted `lines` cover.

    A gap at an edge is undersampling, and so covered, if it is like the gaps between the lines.
    """
    steps = np.diff(lines) if len(lines) > 1 else np.ones(1, int)
    step = int(steps.max())
    slack = step - 1 if step == steps.min() else _EDGE_GAPS * (step - 1)
    first, last = int(lines[0]), int(lines[-1])
    low, high = 0, size - 1
    if limits and limits[0] <= first and last <= limits[1]:
        low, high = limits
    first = low if first - low <= slack else first
    last = high if high - last <= slack else last
    index = np.arange(size)
    near_start, near_end = lines[0] < step, size - 1 - lines[-1] < step
    covered: Array = ((index >= first) | near_start) & ((index <= last) | near_end)
    return covered


def _radius(used: Array, shape: tuple[int, ...]) -> Array:
    """Distance from the centre of k-space, 1 at the sampled extent of each axis."""
    reach = np.maximum(np.abs(used - np.array(shape) // 2).max(axis=0), 1)
    axes = np.ix_(*[centred_range(size) / r for size, r in zip(shape, reach, strict=True)])
    radius: Array = np.sqrt(axes[0] ** 2 + axes[1] ** 2 + axes[2] ** 2)
    return radius


def lattice_through(used: Array, shape: tuple[int, ...]) -> tuple[Array, int]:
    """The coarsest lattice that holds the points: its mask, and grid points per lattice point."""
    vectors = used - used[0]
    rest = np.indices(shape).reshape(len(shape), -1).T - used[0]
    member = np.ones(len(rest), bool)
    spacing = []
    for axis in range(len(shape)):
        basis, vectors = _eliminate(vectors, axis)
        member &= rest[:, axis] % basis[axis] == 0
        rest = rest - (rest[:, axis] // basis[axis])[:, None] * basis
        spacing.append(abs(int(basis[axis])))
    return member.reshape(shape), math.prod(spacing)


def _eliminate(vectors: Array, axis: int) -> tuple[Array, Array]:
    """Euclid's algorithm on one column: a basis vector, and the others with 0 in that column."""
    while len(rows := np.flatnonzero(vectors[:, axis])):
        row = rows[np.abs(vectors[rows, axis]).argmin()]
        pivot = vectors[row]
        vectors = vectors - (vectors[:, axis] // pivot[axis])[:, None] * pivot
        if not vectors[:, axis].any():
            return pivot, vectors
        vectors[row] = pivot
    return np.eye(vectors.shape[1], dtype=int)[axis], vectors
