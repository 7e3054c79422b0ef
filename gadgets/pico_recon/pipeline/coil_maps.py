"""The user's coil maps, on each frame's grid if their file says where they lie."""

import dataclasses

from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.frame import Frame
from ..formats.arrays.on_grid import GridArray
from ..formats.readers import CoilMaps
from ..scan.field_map.slabs import Grid
from .places import SlicePlaces, part_on


def values_of(maps: CoilMaps | None) -> Array | None:
    return maps.values if isinstance(maps, GridArray) else maps


class FrameCoilMaps:
    """For the frames of one scan."""

    def __init__(self, given: CoilMaps | None, places: SlicePlaces | None = None) -> None:
        self._given = given
        self._places = places or SlicePlaces()

    def attached(self, frame: Frame, grid: Grid) -> Frame:
        """`grid` is that on which the frame is solved."""
        if not isinstance(self._given, GridArray):
            return frame
        if self._places.is_taken(grid, frame.slice):
            raise InputError(
                "the slices all have one position, so even the first may have another's coil maps; "
                "give them as a .npy file"
            )
        for shape in (grid.shape, frame.image_shape):
            maps = part_on(dataclasses.replace(grid, shape=shape), self._given)
            if maps is not None:
                return dataclasses.replace(frame, coil_maps=maps)
        raise InputError(
            f"the coil maps, of shape {self._given.shape[::-1]}, do not lie on the image's grid of "
            f"{frame.image_shape[::-1]} in the patient; save them as (x, y, z, coil) with the "
            "affine of this scan's NIfTI output"
        )
