"""Which field map serves a frame: the user's, that of its own measurement, or an earlier one."""

import dataclasses

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice
from ..encoding.frame import Frame, checked_field_map
from ..formats.arrays.on_grid import GridArray
from ..scan.field_map.dual_echo import DualEcho
from ..scan.field_map.slabs import Grid, Slab, resampled
from ..scan.header import Header
from ..scan.placement import Placement
from ..settings import FieldMapSettings
from .places import LPS_TO_RAS, SlicePlaces, part_on
from .planes import plane_for

# The user's array ([z,] y, x) in Hz on the image grid, or the slabs of the user's dual-echo scan.
FieldMap = Array | GridArray | list[Slab]

_RIGHT_ANGLE = 1e-3  # the cosine between two axes: it moves voxel 500 by half a voxel

_NO_TIMES = (
    "a field map needs a trajectory with dwell times, or EPI with an echo spacing or ramp times"
)


class FieldMaps:
    """For the frames of one scan. `earlier` is what a server has kept for its study."""

    def __init__(
        self,
        header: Header,
        settings: FieldMapSettings,
        given: FieldMap | None,
        earlier: list[Slab] | None,
    ) -> None:
        self.dual_echo = DualEcho(header, settings)
        space = header.encodings[0]
        self._slices = space.limits.get("slice")
        if given is not None and space.is_epi and not (space.epi and space.epi.flat_top):
            space.require("echo spacing")
        self._settings = settings
        self._given = GridArray(given) if isinstance(given, np.ndarray) else given
        self._places = SlicePlaces()
        self._earlier = earlier

    def attached(self, frame: Frame, grid: Grid) -> Frame:
        """The frame with a field map on its `grid`, or with a warning if one cannot be used."""
        if frame.kspace.times is None:
            return frame if self._given is None else _without(frame, _NO_TIMES)
        if isinstance(self._given, GridArray):
            if self._given.affine is not None:
                return self._by_place(frame, grid, self._given)
            return _with(frame, plane_for(self._given, frame, self._slices, "the field map"))
        slabs = self._given
        if slabs is None and self._settings.from_dual_echo:
            try:
                slabs = self.dual_echo.slabs() or self._earlier
            except InputError as error:
                return _without(frame, str(error))
        if not slabs:
            return frame
        field_map = resampled(slabs, grid, frame.image_shape)
        if field_map is None:
            return _without(frame, f"the dual-echo scan does not cover slice {frame.slice}")
        return dataclasses.replace(frame, field_map=field_map)

    def _by_place(self, frame: Frame, grid: Grid, given: GridArray) -> Frame:
        """A map on another grid than the image's is resampled."""
        if self._places.is_taken(grid, frame.slice):
            return _without(
                frame,
                "the slices all have one position, so even the first may have another's field map; "
                "give it as a .npy file",
            )
        values = part_on(dataclasses.replace(grid, shape=frame.image_shape), given)
        if values is not None:
            return _with(frame, values)
        field_map = resampled([_slab_of(given)], grid, frame.image_shape)
        if field_map is None:
            return _without(
                frame, f"by its affine, the field map does not cover slice {frame.slice}"
            )
        return dataclasses.replace(frame, field_map=field_map)


def _slab_of(given: GridArray) -> Slab:
    assert given.affine is not None
    columns = given.affine[:3].T * LPS_TO_RAS  # the steps along x, y and z, then voxel 0
    steps, corner = columns[:3], columns[3]
    voxel = np.linalg.norm(steps, axis=1)
    axes = steps / voxel[:, None]
    if np.abs(axes @ axes.T - np.eye(3)).max() > _RIGHT_ANGLE:
        raise InputError("the field map's affine is sheared; resample it to the image's grid")
    centre = corner + (np.array(given.shape[::-1]) // 2) @ steps
    return Slab(Grid(Placement(centre, axes), given.shape, tuple(voxel[::-1])), given.values)


def _without(frame: Frame, reason: str) -> Frame:
    warning = Notice(Code.FIELD_MAP_UNUSED, f"off-resonance is not corrected: {reason}")
    return dataclasses.replace(frame, warnings=(*frame.warnings, warning))


def _with(frame: Frame, on_image: Array) -> Frame:
    """The edges of the user's map fill the oversampling."""
    shape, grid = frame.image_shape, frame.kspace.sampling.shape
    values = checked_field_map(on_image, shape)
    voxels = [
        np.clip(np.arange(n) - n // 2 + m // 2, 0, m - 1) for n, m in zip(grid, shape, strict=True)
    ]
    return dataclasses.replace(frame, field_map=values[np.ix_(*voxels)])
