"""Which field map serves a frame: the user's, that of its own measurement, or an earlier one."""

import dataclasses

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice
from ..encoding.frame import Frame, checked_field_map
from ..scan.field_map.dual_echo import DualEcho
from ..scan.field_map.slabs import Grid, Slab, resampled
from ..scan.header import Header, Limit
from ..settings import FieldMapSettings
from .planes import plane_for

# The user's array ([z,] y, x) in Hz on the image grid, or the slabs of the user's dual-echo scan.
FieldMap = Array | list[Slab]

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
        self._given = given
        self._earlier = earlier

    def attached(self, frame: Frame, grid: Grid) -> Frame:
        """The frame with a field map on its `grid`, or with a warning if one cannot be used."""
        if frame.kspace.times is None:
            return frame if self._given is None else _without(frame, _NO_TIMES)
        if isinstance(self._given, np.ndarray):
            return dataclasses.replace(frame, field_map=_on_grid(self._given, frame, self._slices))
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


def _without(frame: Frame, reason: str) -> Frame:
    warning = Notice(Code.FIELD_MAP_UNUSED, f"off-resonance is not corrected: {reason}")
    return dataclasses.replace(frame, warnings=(*frame.warnings, warning))


def _on_grid(given: Array, frame: Frame, stated_slices: Limit | None) -> Array:
    """The edges of the user's map fill the oversampling."""
    shape, grid = frame.image_shape, frame.kspace.sampling.shape
    values = checked_field_map(plane_for(given, frame, stated_slices, "the field map"), shape)
    voxels = [
        np.clip(np.arange(n) - n // 2 + m // 2, 0, m - 1) for n, m in zip(grid, shape, strict=True)
    ]
    on_grid: Array = values[np.ix_(*voxels)]
    return on_grid
