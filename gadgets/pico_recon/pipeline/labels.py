"""The user's labels of regions, on each frame's image grid."""

import dataclasses

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice
from ..encoding.frame import Frame
from ..formats.labels import Labels
from ..scan.field_map.slabs import Grid
from ..scan.header import Limit
from .planes import plane_for

_SAME_VOXEL = 0.05  # voxels; editors store an affine in float32


class FrameLabels:
    """For the frames of one scan. A slice that the labels leave out keeps its image and maps."""

    def __init__(self, given: Labels) -> None:
        self._given = given
        self._slice_at: dict[bytes, int] = {}  # by the voxel of the labels at its corner

    def attached(self, frame: Frame, grid: Grid, slices: Limit | None) -> Frame:
        """`grid` is that of the frame's image, and `slices` the header's limit."""
        values, affine = self._given.values, self._given.affine
        if affine is not None:
            return self._by_place(frame, grid, affine)
        planes = values.reshape(-1, *values.shape[-2:])
        if (1, *planes.shape[1:]) == frame.image_shape and frame.slice >= len(planes):
            return _without(frame, f"the labels have no slice {frame.slice}")
        return dataclasses.replace(
            frame, labels=plane_for(values, frame, slices, "the label array")
        )

    def _by_place(self, frame: Frame, grid: Grid, affine: Array) -> Frame:
        """A viewer may store labels in another order than the image's."""
        values, to_voxels = self._given.values, np.linalg.inv(affine)
        ras = grid.positions() * [-1, -1, 1]
        indices = (ras @ to_voxels[:3, :3].T + to_voxels[:3, 3])[..., ::-1]
        nearest = indices.round().astype(int)
        is_inside = ((nearest >= 0) & (nearest < values.shape)).all()
        if not (is_inside and np.abs(indices - nearest).max() < _SAME_VOXEL):
            sides = sorted(frame.image_shape[1:])
            has_the_matrix = any(sorted(np.delete(values.shape, n)) == sides for n in range(3))
            if frame.image_shape[0] == 1 and has_the_matrix:
                return _without(frame, f"the labels lie elsewhere than slice {frame.slice}")
            raise InputError(
                f"the labels, of shape {values.shape[::-1]}, do not lie on the image's grid of "
                f"{frame.image_shape[::-1]} in the patient; draw them on this scan's NIfTI output"
            )
        if self._slice_at.setdefault(nearest[0, 0, 0].tobytes(), frame.slice) != frame.slice:
            return _without(
                frame,
                "the slices all have one position, so even the first may have another's labels; "
                "give them as a .npy file",
            )
        return dataclasses.replace(frame, labels=values[tuple(np.moveaxis(nearest, -1, 0))])


def _without(frame: Frame, reason: str) -> Frame:
    warning = Notice(Code.NO_REGIONS, f"the regions have no figures: {reason}")
    return dataclasses.replace(frame, warnings=(*frame.warnings, warning))
