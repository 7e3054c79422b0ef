"""Which frames share a volume, and where each lies in it."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import Array
from ..completeness import FailedFrame
from ..output import IMAGE, OF_A_FIT, SAME_DIRECTION, SAME_PLACE, SERIES, Series, Time, time_of
from .spool import SpooledFrame

logger = logging.getLogger(__name__)


@dataclass
class Slice:
    position: Array  # of voxel n // 2 in its first frame, in LPS
    frames: dict[Time, SpooledFrame | None] = field(default_factory=dict)  # None if it failed


@dataclass
class Stack:
    """The slices of one volume. In `slices`, which lacks those that never came, the key is z."""

    model: SpooledFrame  # has the shape, the field of view and the directions of all
    slices: dict[int, Slice]

    @property
    def depth(self) -> int:
        return max(self.slices) + 1

    @property
    def times(self) -> list[Time]:
        """Along the fourth axis."""
        return sorted({time for one in self.slices.values() for time in one.frames})

    def times_of(self, series: Series) -> list[Time]:
        """Along the fourth axis of that series. A fit has a volume for each group of contrasts."""
        times = self.times
        if series not in OF_A_FIT:
            return times
        first = min(dict(time)["contrast"] for time in times)
        return [time for time in times if dict(time)["contrast"] == first]

    @property
    def series(self) -> list[Series]:
        frames = [f for one in self.slices.values() for f in one.frames.values() if f]
        return [s for s in SERIES if s is IMAGE or any(s in frame.images for frame in frames)]

    def frame(self, z: int, time: Time) -> SpooledFrame | None:
        return self.slices[z].frames.get(time) if z in self.slices else None

    @property
    def affine(self) -> Array:
        """From a voxel's indices to RAS."""
        label, first = self.model.label, self.slices[0].position
        matrix = np.array(self.model.shape[::-1])
        steps = label.placement.axes * (np.array(label.fov[::-1]) / matrix)[:, None]
        if (span := self.slices[self.depth - 1].position - first).any():
            steps[2] = span / (self.depth - 1)
        affine = np.eye(4)
        affine[:3, :3] = steps.T
        affine[:3, 3] = first - (matrix // 2) @ steps
        affine[:2] *= -1  # LPS to RAS
        return affine


@dataclass
class _Group:
    """Frames on one grid, by their slice counter."""

    model: SpooledFrame
    slices: dict[int, Slice] = field(default_factory=dict)


def stacks_of(frames: list[SpooledFrame], failed: list[FailedFrame], planned: int) -> list[Stack]:
    """Frames that `failed` keep their place. `planned` is the header's number of slices."""
    groups = _groups(frames)
    for frame in failed:
        _leave_room(groups, frame)
    absent = max(0, planned - len({number for group in groups for number in group.slices}))
    return [stack for group in groups for stack in _stacks(group, absent)]


def _groups(frames: list[SpooledFrame]) -> list[_Group]:
    groups: dict[object, _Group] = {}
    seen: Counter[object] = Counter()
    moves = False
    for frame in frames:
        label, grid = frame.label, frame.grid
        # Frames with equal counters must not overwrite each other.
        place = (grid, label.key.slice, label.time)
        seen[place] += 1
        group = groups.setdefault((grid, seen[place]), _Group(frame))
        one = group.slices.setdefault(label.key.slice, Slice(label.placement.position))
        one.frames[label.time] = frame
        moves |= np.abs(label.placement.position - one.position).max() > SAME_PLACE
    if moves:
        logger.warning("a slice moves between frames; the affine is that of its first")
    return list(groups.values())


def _leave_room(groups: list[_Group], frame: FailedFrame) -> None:
    """Its size is not known, so it joins the frames of its directions and its encoding space."""
    key, placement = frame
    alike = [
        group
        for group in groups
        if group.model.label.key.encoding == key.encoding
        and np.abs(group.model.label.placement.axes - placement.axes).max() < SAME_DIRECTION
    ]
    if alike:
        group = next((group for group in alike if key.slice in group.slices), alike[0])
        one = group.slices.setdefault(key.slice, Slice(placement.position))
        one.frames.setdefault(time_of(key), None)


def _stacks(group: _Group, absent: int) -> Iterator[Stack]:
    normal = group.model.label.placement.axes[2]
    numbers = sorted(group.slices, key=lambda n: (group.slices[n].position @ normal, n))
    slices = [group.slices[number] for number in numbers]
    positions = np.array([one.position for one in slices])
    if len(slices) < 2 or group.model.shape[0] > 1:
        places = None
    elif np.ptp(positions, axis=0).any():
        places = _places_by_position(positions, group.model, absent)
    else:
        places = _places_by_counter(numbers, absent)
    if places is None:
        yield from (Stack(group.model, {0: one}) for one in slices)
    else:
        yield Stack(group.model, dict(zip(places, slices, strict=True)))


def _places_by_counter(numbers: list[int], absent: int) -> list[int]:
    """The z of slices without positions of their own. Up to `absent` may lack between them."""
    places = [number - numbers[0] for number in numbers]
    return places if places[-1] < len(numbers) + absent else list(range(len(numbers)))


def _places_by_position(positions: Array, model: SpooledFrame, absent: int) -> list[int] | None:
    """The z of 2D slices at even steps along their normal.

    Up to `absent` steps between them may be empty. None if they form no such stack.
    """
    places = np.arange(len(positions))
    heights = (positions - positions[0]) @ model.label.placement.axes[2]
    for gaps in range(absent + 1):
        if gaps:
            step = heights[-1] / (len(positions) + gaps - 1)
            # Any positions fit steps that are fine enough, but a stack's slices do not overlap.
            if step < max(model.label.fov[0] - SAME_PLACE, SAME_PLACE):
                break
            places = np.rint(heights / step).astype(int)
        if heights[1] > SAME_PLACE and np.diff(places).all():
            steps = np.diff(positions, axis=0) / np.diff(places)[:, None]
            if np.ptp(steps, axis=0).max() < SAME_PLACE:
                return [int(z) for z in places]
    return None
