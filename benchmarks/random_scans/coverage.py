"""R and zero filling as docs/numbers.md defines them. It shares no code with the product.

It is told how a pattern was designed, which the product must find out from the samples alone.
"""

import dataclasses

import numpy as np
from scipy.spatial import Delaunay

from .sampling import Pattern


def covered_points(pattern: Pattern) -> float:
    """The grid points in the covered region, so R times the samples."""
    lines = as_lines(pattern)
    if lines is not None and _is_a_lattice(lines):
        return _points(lines) / lines.mask.sum() * pattern.mask.sum()
    return _points(pattern)


def counted(pattern: Pattern) -> np.ndarray:
    """(z, y, x): 1 at each sample, and the density of the measured zeros beyond the region."""
    shape, pattern = pattern.mask.shape, as_lines(pattern) or pattern
    covered = region(pattern)
    if _is_a_lattice(pattern):
        return np.broadcast_to(pattern.lattice + _in_the_wrap(pattern.lattice, covered), shape)
    density = pattern.mask.sum() / _points(pattern)
    return np.broadcast_to(np.where(covered, pattern.mask, density), shape)


def as_lines(pattern: Pattern) -> Pattern | None:
    """The pattern (z, y, 1) of the readouts, if none has a gap. They are continued along x."""
    lines = pattern.mask.any(axis=2, keepdims=True)
    if not np.array_equal(pattern.mask, region(pattern) & lines):
        return None
    return dataclasses.replace(
        pattern,
        mask=lines,
        box=pattern.box.any(axis=2, keepdims=True),
        lattice=None if pattern.lattice is None else pattern.lattice[..., :1],
        has_shutter=pattern.has_shutter and len(lines) > 1,
    )


def _is_a_lattice(pattern: Pattern) -> bool:
    return pattern.lattice is not None and not (pattern.mask & ~pattern.lattice).any()


def region(pattern: Pattern) -> np.ndarray:
    if not pattern.has_shutter:
        return pattern.box
    mask = pattern.mask.squeeze()
    everywhere = np.argwhere(np.ones_like(mask))
    in_hull = Delaunay(np.argwhere(mask)).find_simplex(everywhere, tol=1e-9) >= 0
    return in_hull.reshape(pattern.mask.shape)


def _points(pattern: Pattern) -> int:
    """Each point of a lattice stands for its cell, unless a box shows where sampling ends."""
    mask, lattice = pattern.mask, pattern.lattice
    if lattice is None or not (_is_a_lattice(pattern) or pattern.has_shutter):
        return region(pattern).sum()
    if mask[lattice].all():
        return mask.size
    return np.clip(pattern.spacing * mask[lattice].sum(), mask.sum(), mask.size)


def _in_the_wrap(lattice: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Zeros that keep the lattice's density where the grid wraps round, if that is not covered."""
    added = np.zeros(lattice.shape)
    for axis, size in enumerate(lattice.shape):
        rows, covered, weights = (np.moveaxis(a, axis, -1) for a in (lattice, inside, added))
        for row in np.ndindex(rows.shape[:-1]):
            points = np.flatnonzero(rows[row])
            if len(points) < 2:
                continue
            lacking = max(0, (size + points[0] - points[-1]) / (points[1] - points[0]) - 1)
            if points[0] > 0 and not covered[row][0]:
                weights[row][0] += lacking
            elif not covered[row][-1]:
                weights[row][-1] += lacking
    return added
