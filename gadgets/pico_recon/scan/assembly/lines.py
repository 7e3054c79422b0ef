"""Whether the lines (z, y) of a frame are all that the header's limits promise."""

from collections.abc import Collection

import numpy as np

from ...base.arrays import Array
from ..header import STEPS, EncodingSpace, Limit

Lines = Collection[tuple[int, int]]  # in the order of their arrival

# Empirical: irregular lines may stop this many of their widest gaps short of a limit.
_IRREGULAR_SLACK = 3


def reach_limits(lines: Lines, space: EncodingSpace) -> bool:
    """Whether the lines come as near to the limits as to each other, in every partition."""
    for axis, name in enumerate(STEPS):
        steps = np.unique([line[axis] for line in lines])
        limit = space.limits.get(name)
        if limit is None or len(steps) == 0:
            continue
        is_2d = axis == 0 and len(steps) == 1 and limit.last < 2
        if is_2d:
            continue
        if any(_short_ends(steps, limit)):
            return False
    return not _is_ragged(lines, space)


def fill_lattice(lines: Lines, space: EncodingSpace) -> bool:
    """Whether no line is missing from the lattice of the header's acceleration."""
    limits = space.limits
    deep = space.encoded is not None and space.encoded.matrix[0] > 2
    if STEPS[1] not in limits or (deep and STEPS[0] not in limits):
        return False
    extents = [limits[s].last - limits[s].first + 1 if s in limits else 1 for s in STEPS]
    z, y = (max(1, n // r) for n, r in zip(extents, space.acceleration, strict=True))
    expected = z * y
    if expected <= 1 or len(lines) < expected:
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
    """Whether the sorted `steps` stop short of the first limit, and of the last."""
    gaps = np.diff(steps) if len(steps) > 1 else np.ones(1)
    is_regular = gaps.min() == gaps.max()
    slack = gaps.max() if is_regular else _IRREGULAR_SLACK * gaps.max()
    return bool(steps[0] - limit.first >= slack), bool(limit.last - steps[-1] >= slack)


def _is_ragged(lines: Lines, space: EncodingSpace) -> bool:
    """Whether the latest partitions of a lattice lack their last lines, while others are whole.

    That is how a scan breaks off. An elliptical shutter instead trims the partitions by degrees,
    and on both sides of the centre.
    """
    limit, partitions = space.limits.get(STEPS[1]), _by_partition(lines)
    if limit is None or any(len(np.unique(np.diff(s))) > 1 for s in partitions.values()):
        return False
    # A single line has no gap to measure its distance from the limits by, so one end counts.
    ends = {
        z: _short_ends(s, limit).count(True) if len(s) > 1 else 1 for z, s in partitions.items()
    }
    if set(ends.values()) != {0, 1}:
        return False
    short = [z for z in ends if ends[z] == 1]
    latest = list(partitions)[-len(short) :]
    if short != latest or len({len(partitions[z]) for z in short}) > 1:
        return False
    whole = next(iter(partitions))
    in_order = [y for z, y in lines if z == whole]
    lacks_low_end, lacks_high_end = _short_ends(partitions[short[-1]], limit)
    return lacks_high_end if in_order[-1] > in_order[0] else lacks_low_end
