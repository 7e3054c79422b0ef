"""The outline of what a Cartesian scan sampled: the convex hull of its samples.

A point that is missing inside the outline is a gap, which is solved for. Beyond it, k-space is
zero-filled.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.spatial import ConvexHull, QhullError

from ..base.arrays import Array

# In grid steps. A grid point off a facet lies much further from it than this.
_ROUNDING = 1e-7
# Of a readout: one sample of 64. Echoes of opposite polarity end that far apart through rounding,
# and so few zeros at the edge of k-space change no image.
_ECHO_SHIFT = 1 / 64


def spans(acquired: Array) -> Array:
    """(..., x): True from each line's first acquired sample to its last."""
    after = np.logical_or.accumulate(acquired, axis=-1)
    before = np.logical_or.accumulate(acquired[..., ::-1], axis=-1)[..., ::-1]
    result: Array = after & before
    return result


def bounding_box(mask: Array) -> Array:
    """Boolean like `mask`: the smallest box that holds its samples."""
    box = np.ones(mask.shape, bool)
    for axis in range(mask.ndim):
        others = tuple(other for other in range(mask.ndim) if other != axis)
        box &= np.expand_dims(spans(np.asarray(mask.any(axis=others))), others)
    return box


def outline(mask: Array) -> Array:
    """Boolean like `mask`: the grid points in the convex hull of its samples."""
    box = bounding_box(mask)
    extents = [np.flatnonzero(np.moveaxis(box, axis, 0).any((1, 2))) for axis in range(3)]
    if mask[np.ix_(*[indices[[0, -1]] for indices in extents])].all():  # every corner is sampled
        return box
    inner = mask[np.ix_(*extents)].squeeze()
    hull = np.zeros_like(box)
    hull[box] = _hull(inner).ravel()
    return hull


def lines_with_gaps(acquired: Array, where: Array) -> Array:
    """(line,): True where a line lacks a sample that lies between two others, along any axis.

    `acquired` (line, x) marks the samples of the lines, which lie at the True points of `where`.
    The convex hull would not do: a few long lines would turn half echoes beside them into gaps.
    """
    if (acquired == spans(np.asarray(acquired.any(axis=0)))).all():
        return np.zeros(len(acquired), bool)
    mask = np.zeros((*where.shape, acquired.shape[1]), bool)
    mask[where] = acquired
    across = [np.moveaxis(spans(np.moveaxis(mask, axis, -1)), -1, axis)[where] for axis in (0, 1)]
    along = spans(acquired)
    slack = int(_ECHO_SHIFT * acquired.shape[1])
    beside = maximum_filter1d(along, 2 * slack + 1, axis=1)
    gaps = (along & ~acquired) | ((across[0] | across[1]) & ~beside)
    return np.asarray(gaps.any(axis=1))


def _hull(mask: Array) -> Array:
    """For a plane or a volume. The hull cuts each row in one run, whose ends the facets give."""
    size = mask.shape[-1]
    rows = np.argwhere(np.ones(mask.shape[:-1], bool))
    flat = mask.reshape(-1, size)
    ends = [np.c_[rows, flat.argmax(1)], np.c_[rows, size - 1 - flat[:, ::-1].argmax(1)]]
    try:
        facets = ConvexHull(np.concatenate([end[flat.any(1)] for end in ends])).equations
    except QhullError:  # the samples lie in one oblique line or plane
        return mask
    first, last = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    for *across, along, offset in np.unique(facets.round(12), axis=0):
        room = _ROUNDING - offset - rows @ across  # inside, along · x ≤ room
        if along > 0:
            last = np.minimum(last, room / along)
        elif along < 0:
            first = np.maximum(first, room / along)
        else:
            last[room < 0] = -np.inf
    x = np.arange(size)
    return ((first[:, None] <= x) & (x <= last[:, None])).reshape(mask.shape)
