"""The region of a Cartesian grid that a scan covers, and how the rest is zero-filled.

    R = grid points in the covered region / points sampled

This is the R of the g-factor (the paper's Eq. 11). Finding the region, so that partial Fourier and
shutters do not count as acceleration, is an addition.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from ..base.arrays import Array
from .lattice import Lattice, densest_lattice
from .outline import bounding_box, outline

Limits = tuple[tuple[int, int] | None, ...]

# Irregular samples cover an edge or a corner that is within this many of their widest gaps. A
# corner has a quarter of the neighbours, so chance alone makes its gap twice as wide.
_EDGE_GAPS = 3
# Of the box: half of what an elliptical shutter leaves out. Sampling whose density falls outwards
# leaves some corners empty too.
_SHUTTER_SHARE = 0.1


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
    lattice: Lattice | None  # the densest one among the samples


def coverage(mask: Array, limits: Limits = (None, None, None)) -> Coverage:
    """Analyse a boolean mask (z, y, x).

    The region is the outline of the samples if they have a shutter, and else a box. `limits` are
    the first and last index that the scan was meant to cover, for each axis.
    """
    inside, box = outline(mask), bounding_box(mask)
    lattice = densest_lattice(mask, inside)
    # A lattice shows just where sampling ends, whatever else was acquired.
    regular = lattice if lattice and lattice.by_design else None
    if regular:
        pattern, has_shutter = mask & regular.mask, bool((regular.mask & box & ~mask).any())
    else:
        pattern, has_shutter = mask, _has_empty_corners(mask, inside, box)
    region = inside if has_shutter else bounding_box(box | _covered_box(pattern, limits))

    used, points = int(np.count_nonzero(mask)), int(np.count_nonzero(region))
    uniform = regular is not None and np.array_equal(pattern, mask)
    if regular and (uniform or has_shutter):
        # Each of its points stands for `spacing` grid points, also at the rim.
        whole = np.array_equal(pattern, regular.mask)
        points = mask.size if whole else regular.spacing * int(np.count_nonzero(pattern))
        points = min(mask.size, max(used, points))
    if regular and uniform:
        weights = _lattice_weights(regular.mask, region)
    else:
        weights = np.where(region, mask, used / points).astype(np.float32)
    return Coverage(weights, points, uniform, region, lattice)


def _has_empty_corners(mask: Array, inside: Array, box: Array) -> bool:
    """Whether the `box` about irregular samples is emptier beyond their outline than by chance."""
    samples, corners = np.count_nonzero(mask), np.count_nonzero(box & ~inside)
    if not corners:
        return False
    # The hull of n random points in a rectangle leaves out the room of about 8/3 ln n of them
    # (Rényi and Sulanke, 1963).
    room = corners * samples / np.count_nonzero(inside)
    if corners > _SHUTTER_SHARE * np.count_nonzero(box) and room > 2 * 8 / 3 * np.log(samples):
        return True
    distance = distance_transform_edt(~mask)
    return bool(distance[box].max() > _EDGE_GAPS * distance[inside].max())


def _covered_box(mask: Array, limits: Limits) -> Array:
    used, box = np.argwhere(mask), np.ones(mask.shape, bool)
    for axis, size in enumerate(mask.shape):
        covered = _covered_along(np.unique(used[:, axis]), size, limits[axis])
        box &= np.expand_dims(covered, tuple({0, 1, 2} - {axis}))
    return box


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
