"""Whether the lines (z, y) of a frame are all that the header's limits promise."""

from collections.abc import Collection

import numpy as np

from ...base.arrays import Array
from ..header import STEPS, EncodingSpace, Limit

Lines = Collection[tuple[int, int]]  # in the order of their arrival


def reach_limits(lines: Lines, space: EncodingSpace) -> bool:
    """They come as near to the limits as they do to each other, and no partition breaks off."""
    for axis, name in enumerate(STEPS):
        steps = np.unique([line[axis] for line in lines])
        limit = space.limits.get(name)
        if limit is None or not len(steps) or (axis == 0 and len(steps) == 1 and limit.last < 2):
            continue
        if any(_short_ends(steps, limit)):
            return False
    return not _is_ragged(lines, space)


def fill_lattice(lines: Lines, space: EncodingSpace) -> bool:
    """None is missing from the lattice of the header's acceleration."""
    limits = space.limits
    deep = space.encoded is not None and space.encoded.matrix[0] > 2
    if STEPS[1] not in limits or (deep and STEPS[0] not in limits):
        return False
    extents = [limits[s].last - limits[s].first + 1 if s in limits else 1 for s in STEPS]
    z, y = (max(1, n // r) for n, r in zip(extents, space.acceleration, strict=True))
    if not len(lines) >= z * y > 1:
        return False
    partitions = _by_partition(lines)
    widest = space.acceleration[0] * space.acceleration[1]
    axes = [np.array(sorted(partitions)), *partitions.values()]
    regular = all(np.diff(steps).max(initial=1) <= widest for steps in axes)
    return regular and reach_limits(lines, space)


def _by_partition(lines: Lines) -> dict[int, Array]:
    partitions: dict[int, list[int]] = {}
    for z, y in lines:
        partitions.setdefault(z, []).append(y)
    return {z: np.sort(steps) for z, steps in partitions.items()}


def _short_ends(steps: Array, limit: Limit) -> tuple[bool, bool]:
    gaps = np.diff(steps) if len(steps) > 1 else np.ones(1)
    slack = gaps.max() * (1 if gaps.min() == gaps.max() else 3)
    return bool(steps[0] - limit.first >= slack), bool(limit.last - steps[-1] >= slack)


def _is_ragged(lines: Lines, space: EncodingSpace) -> bool:
    """The partitions of a lattice that were due next lack one end, and the others are whole.

    A shutter trims partitions by degrees, and on both sides of the centre.
    """
    limit, partitions = space.limits.get(STEPS[1]), _by_partition(lines)
    if limit is None or any(len(np.unique(np.diff(s))) > 1 for s in partitions.values()):
        return False
    # A lone line shows no gap to judge its distance from the first limit by.
    ends = {z: sum(_short_ends(s, limit)) if len(s) > 1 else 1 for z, s in partitions.items()}
    if set(ends.values()) != {0, 1}:
        return False
    short = [z for z in ends if ends[z]]
    due = list(partitions)[-len(short) :]
    return short == due and len({len(partitions[z]) for z in short}) == 1
