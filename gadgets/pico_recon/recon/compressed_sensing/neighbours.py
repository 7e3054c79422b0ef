"""Each voxel's circular neighbour along an axis, as runs that a compiled loop can take in order."""

import math

import numpy as np

from ...base.arrays import Array, Shape


def neighbour_runs(shape: Shape, axis: int, distance: int = 1) -> Array:
    """(run, 3): the first voxel, its neighbour `distance` further along `axis`, and the length.

    Voxels are counted through the flattened `shape`. They are unsigned, so that numba does not
    test them for being negative, which would keep it from using vectors.
    """
    stride = math.prod(shape[axis:]) // shape[axis]
    line, shift = stride * shape[axis], stride * (distance % shape[axis])
    lines = np.arange(0, math.prod(shape), line)[:, None, None] * np.array([1, 1, 0])
    before_the_edge, around_it = (0, shift, line - shift), (line - shift, 0, shift)
    return (lines + np.array([before_the_edge, around_it])).reshape(-1, 3).astype(np.uint64)
