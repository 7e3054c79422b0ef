"""The order of a series' images, and where each of their planes lies in the patient (LPS, mm)."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ..output import SAME_PLACE, FrameLabel, Time
from .drafts import Draft

# A skew of this size moves the edge of a view of 500 mm by SAME_PLACE.
_ORTHONORMAL = 2e-4


@dataclass(frozen=True)
class Placed:
    draft: Draft
    volume: int  # from 0: the echoes, repetitions and so on, in the order of NIfTI's fourth axis
    centre: Array  # of voxel n // 2
    spacing: float | None  # from plane to plane, if it is even
    remarks: tuple[str, ...]  # warnings about its stack

    @property
    def axes(self) -> Array:
        return _orthonormal(self.draft.frame.placement.axes)

    @property
    def voxel(self) -> Array:
        """Its size along (x, y, z)."""
        return np.divide(self.draft.frame.fov, self.draft.shape)[::-1]

    def planes(self) -> list[int]:
        """The array's z indices in order along DICOM's normal, which is always right-handed."""
        indices = list(range(self.draft.shape[0]))
        return indices if np.linalg.det(self.axes) > 0 else indices[::-1]

    def corner(self, z: int) -> Array:
        """The centre of a plane's first voxel."""
        steps = np.array([0, 0, z]) - np.array(self.draft.shape[::-1]) // 2
        corner: Array = self.centre + (steps * self.voxel) @ self.axes
        return corner


def in_order(drafts: list[Draft]) -> list[Placed]:
    """Stack by stack, then volume by volume, then along the normal.

    Viewers and converters go by this order, and not by the order of acquisition.
    """
    stacks: dict[object, list[Draft]] = defaultdict(list)
    seen: Counter[object] = Counter()
    for draft in drafts:
        frame = draft.frame
        grid = tuple(np.round([*frame.fov, *frame.placement.axes.flat], 3))
        place = (grid, frame.key.slice, frame.time)
        seen[place] += 1  # frames with equal counters go to stacks of their own
        stacks[grid, seen[place]].append(draft)
    return [placed for stack in stacks.values() for placed in _stack(stack)]


def _stack(drafts: list[Draft]) -> list[Placed]:
    first = drafts[0]
    axes, depth = _orthonormal(first.frame.placement.axes), first.shape[0]
    centres: dict[int, Array] = {}  # of each slice, in its first frame
    for draft in drafts:
        centres.setdefault(draft.frame.key.slice, draft.frame.placement.position)
    remarks = _remarks(drafts, centres)
    shifts = dict.fromkeys(centres, np.zeros(3))
    if depth == 1 and len(centres) > 1 and not np.ptp(list(centres.values()), axis=0).any():
        # As in NIfTI. A viewer would take slices in one place for a time series.
        remarks.append(
            "the slices have no positions of their own, so they are stacked without gaps"
        )
        step = first.frame.fov[0] * axes[2]
        shifts = {index: n * step for n, index in enumerate(sorted(centres))}
    normal = np.cross(axes[0], axes[1])
    heights = {index: float((centres[index] + shifts[index]) @ normal) for index in centres}
    spacing = first.frame.fov[0] / depth if depth > 1 else _even_step(sorted(heights.values()))
    volumes = {time: n for n, time in enumerate(sorted({draft.frame.time for draft in drafts}))}

    def order(frame: FrameLabel) -> tuple[Time, float]:
        return frame.time, heights[frame.key.slice]

    return [
        Placed(
            draft,
            volumes[draft.frame.time],
            draft.frame.placement.position + shifts[draft.frame.key.slice],
            spacing,
            tuple(remarks),
        )
        for draft in sorted(drafts, key=lambda draft: order(draft.frame))
    ]


def _remarks(drafts: list[Draft], centres: dict[int, Array]) -> list[str]:
    frames = [draft.frame for draft in drafts]
    axes = frames[0].placement.axes
    remarks = []
    if np.abs(_orthonormal(axes) - axes).max() > _ORTHONORMAL:
        remarks.append("the directions are not orthonormal, so DICOM has the nearest that are")
    # dcm2niix counts volumes by the files that share a position, and may not notice these two.
    risk = "so a converter may stack the DICOM files wrongly; use NIfTI output for volumes"
    moves = [frame.placement.position - centres[frame.key.slice] for frame in frames]
    if np.abs(moves).max() > SAME_PLACE:
        remarks.append(f"a slice moves between frames, {risk}")
    if len(frames) < len(centres) * len({frame.time for frame in frames}):
        remarks.append(f"some slices lack a frame that others have, {risk}")
    return remarks


def _even_step(heights: list[float]) -> float | None:
    steps = np.diff(heights)
    is_even = len(steps) > 0 and steps.min() > SAME_PLACE and np.ptp(steps) < SAME_PLACE
    return float(steps.mean()) if is_even else None


def _orthonormal(axes: Array) -> Array:
    """The nearest orthonormal directions, which have the same handedness."""
    left, _, right = np.linalg.svd(axes.astype(float))
    nearest: Array = np.round(left @ right, 9) + 0.0  # adding 0 turns -0 into 0
    return nearest
