"""Each voxel's circular neighbour along an axis, as runs that a compiled loop can take in order."""

import math

import numpy as np

from ...base.arrays import Array, Shape


def neighbour_runs(shape: Shape, steps: list[tuple[int, int]]) -> Array:
    """(step, run, 3): the first voxel, its neighbour, and the length. A step is (axis, distance).

    Voxels are counted through the flattened `shape`. They are unsigned, so that numba does not
    test them for being negative, which would keep it from using vectors.
    """
    each = [_runs(shape, axis, distance) for axis, distance in steps]
    tables = np.zeros((len(each), max(map(len, each), default=0), 3), np.uint64)
    for table, runs in zip(tables, each, strict=True):
        table[: len(runs)] = runs
    return tables


def _runs(shape: Shape, axis: int, distance: int) -> Array:
    stride = math.prod(shape[axis:]) // shape[axis]
    line, shift = stride * shape[axis], stride * (distance % shape[axis])
    lines = np.arange(0, math.prod(shape), line)[:, None, None] * np.array([1, 1, 0])
    before_the_edge, around_it = (0, shift, line - shift), (line - shift, 0, shift)
    runs: Array = lines + np.array([before_the_edge, around_it])
    return runs.reshape(-1, 3)
