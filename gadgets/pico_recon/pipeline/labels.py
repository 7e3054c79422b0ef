"""The user's labels of regions, on each frame's image grid."""

import dataclasses
import math

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice
from ..encoding.frame import Frame
from ..formats.labels import Labels
from ..scan.field_map.slabs import Grid
from ..scan.header import Limit
from .places import SlicePlaces, part_on
from .planes import plane_for


class FrameLabels:
    """For the frames of one scan. A slice that the labels leave out keeps its image and maps."""

    def __init__(self, given: Labels, places: SlicePlaces | None = None) -> None:
        self._given = given
        self._places = places or SlicePlaces()

    def attached(self, frame: Frame, grid: Grid, slices: Limit | None) -> Frame:
        """`grid` is that on which the frame is solved, and `slices` the header's limit."""
        given = self._given
        if given.affine is not None:
            return self._by_place(frame, dataclasses.replace(grid, shape=frame.image_shape))
        planes = math.prod(given.shape[:-2])
        if (1, *given.shape[-2:]) == frame.image_shape and frame.slice >= planes:
            return _without(frame, f"the labels have no slice {frame.slice}")
        return _with(frame, plane_for(given, frame, slices, "the label array"))

    def _by_place(self, frame: Frame, grid: Grid) -> Frame:
        """A viewer may store labels in another order than the image's."""
        shape, labels = self._given.shape, part_on(grid, self._given)
        if labels is None:
            sides = sorted(frame.image_shape[1:])
            has_the_matrix = any(sorted(np.delete(shape, n)) == sides for n in range(3))
            if frame.image_shape[0] == 1 and has_the_matrix:
                return _without(frame, f"the labels lie elsewhere than slice {frame.slice}")
            raise InputError(
                f"the labels, of shape {shape[::-1]}, do not lie on the image's grid of "
                f"{frame.image_shape[::-1]} in the patient; draw them on this scan's NIfTI output"
            )
        if self._places.is_taken(grid, frame.slice):
            return _without(
                frame,
                "the slices all have one position, so even the first may have another's labels; "
                "give them as a .npy file",
            )
        return _with(frame, labels)


def _with(frame: Frame, labels: Array) -> Frame:
    return dataclasses.replace(frame, labels=labels.astype(np.int64))


def _without(frame: Frame, reason: str) -> Frame:
    warning = Notice(Code.NO_REGIONS, f"the regions have no figures: {reason}")
    return dataclasses.replace(frame, warnings=(*frame.warnings, warning))
