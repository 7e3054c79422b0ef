"""Which field map serves a frame: the user's, that of its own measurement, or an earlier one."""

import dataclasses

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice
from ..encoding.frame import Frame, checked_field_map
from ..scan.field_map.dual_echo import DualEcho
from ..scan.field_map.slabs import Grid, Slab, resampled
from ..scan.header import Header
from ..settings import FieldMapSettings

# The user's array ([z,] y, x) in Hz on the image grid, or an earlier dual-echo scan's slabs.
FieldMap = Array | list[Slab]


class FieldMaps:
    """For the frames of one scan."""

    def __init__(self, header: Header, settings: FieldMapSettings, given: FieldMap | None) -> None:
        self.dual_echo = DualEcho(header, settings)
        self._settings = settings
        self._given = given

    def attached(self, frame: Frame, grid: Grid) -> Frame:
        """The frame with a field map on its `grid`, or with a warning if one cannot be used."""
        if isinstance(self._given, np.ndarray):
            values = _on_grid(self._given, frame)
            if frame.kspace.times is None:
                return _without(frame, _NO_TIMES)
            return dataclasses.replace(frame, field_map=values)
        if frame.kspace.times is None or not self._settings.from_dual_echo:
            return frame
        try:
            slabs = self.dual_echo.slabs() or self._given
        except InputError as error:
            return _without(frame, str(error))
        if not slabs:
            return frame
        field_map = resampled(slabs, grid, frame.image_shape)
        if field_map is None:
            return _without(frame, f"the dual-echo scan does not cover slice {frame.slice}")
        return dataclasses.replace(frame, field_map=field_map)


_NO_TIMES = (
    "a field map needs a trajectory with dwell times, or EPI with an echo spacing or ramp times"
)


def _without(frame: Frame, reason: str) -> Frame:
    warning = Notice(Code.FIELD_MAP_UNUSED, f"off-resonance is not corrected: {reason}")
    return dataclasses.replace(frame, warnings=(*frame.warnings, warning))


def _on_grid(given: Array, frame: Frame) -> Array:
    """For a 2D scan, the z axis of the map counts slices. Its edges fill the oversampling."""
    shape, grid = frame.image_shape, frame.kspace.sampling.shape
    shapes = [shape]
    if shape[0] == 1:
        shapes = [shape[1:]]
        slices = len(given) if given.ndim == 3 else 1
        if frame.slice >= slices:
            raise InputError(
                f"the field map, of shape {given.shape}, has no slice {frame.slice}; "
                "give one for each slice, as (slice, y, x)"
            )
        if given.ndim == 3 and given.shape[1:] == shape[1:]:
            given = given[frame.slice]
    values = checked_field_map(given, shapes).reshape(shape)
    voxels = [
        np.clip(np.arange(n) - n // 2 + m // 2, 0, m - 1) for n, m in zip(grid, shape, strict=True)
    ]
    on_grid: Array = values[np.ix_(*voxels)]
    return on_grid
