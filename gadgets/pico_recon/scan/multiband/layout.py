"""Which slices were excited together, and where each lies.

With G groups, a group holds every G-th slice in the order of their positions. Their counters may
be in any order: Siemens' are in that of an interleaved acquisition.
"""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ..readout import Stamp

_SAME_PLACE = 0.1  # mm; positions are stored in float32


@dataclass(frozen=True)
class Member:
    slice: int
    offset: float | None  # mm along the slice direction from the frame's position, if known


def members_of(
    number: int, stamp: Stamp, alone: dict[int, Stamp], factor: int, spacings: tuple[float, ...]
) -> list[Member]:
    """The slices of a frame with that slice counter and `stamp`, from the lowest.

    `alone` has the stamp of every slice's single-band lines. `spacings` are the header's.
    """
    numbers = sorted(alone)
    offsets = np.array([_offset(alone[one], stamp) for one in numbers])
    has_places = bool((np.diff(np.sort(offsets)) > _SAME_PLACE).all())
    order = np.argsort(offsets) if has_places else np.arange(len(numbers))
    groups = order.reshape(factor, -1).T
    counted = [group for group in groups if (number - numbers[0]) % len(numbers) in group]
    if not has_places:
        stated = _stated_offsets(spacings, factor)
        return [Member(numbers[n], offset) for n, offset in zip(counted[0], stated, strict=True)]
    # A frame has the position of one of its slices, or their mean.
    is_central = abs(offsets.mean()) < _SAME_PLACE  # every group may have the stack's position
    here = [one for one in groups if _is_here(offsets[one]) and not is_central]
    group = next((one for one in here if one[0] == counted[0][0]), (here or counted)[0])
    return [Member(numbers[n], float(offsets[n])) for n in group]


def normal_of(stamp: Stamp) -> Array:
    """The slice direction, or z if it is not known."""
    direction = np.nan_to_num(stamp.slice_dir)
    return direction / np.linalg.norm(direction) if direction.any() else np.array([0.0, 0.0, 1.0])


def _offset(stamp: Stamp, origin: Stamp) -> float:
    return float(np.nan_to_num(np.subtract(stamp.position, origin.position)) @ normal_of(origin))


def _is_here(offsets: Array) -> bool:
    return bool(min(np.abs(offsets).min(), abs(offsets.mean())) < _SAME_PLACE)


def _stated_offsets(spacings: tuple[float, ...], factor: int) -> list[float | None]:
    """Writers give one distance, that of each gap, or that of each slice from the first."""
    if len(spacings) == factor and len(set(spacings)) == factor:
        return [offset - spacings[0] for offset in spacings]
    if not any(spacings):
        return [None] * factor
    return [0.0, *np.cumsum(np.resize(spacings, factor - 1)).tolist()]
