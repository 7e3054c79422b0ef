"""The user's arrays on the image grid, in which z counts the slices of a 2D scan."""

import math

from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.frame import AXIS_ORDER, Frame
from ..formats.arrays.on_grid import GridArray
from ..scan.header import Limit


def plane_for(given: GridArray, frame: Frame, slices: Limit | None, name: str) -> Array:
    """The frame's part (z, y, x) of `given` ([z,] y, x). `slices` is the header's limit."""
    shape = frame.image_shape
    if shape[0] > 1:
        if given.shape != shape:
            raise InputError(
                f"{name} has shape {given.shape}; this scan needs {shape}, {AXIS_ORDER}"
            )
        return given.values
    planes = math.prod(given.shape[:-2])
    count = slices.last + 1 if slices else None
    if given.shape[-2:] != shape[1:] or planes > (count or planes):
        wanted = (count, *shape[1:]) if count and count > 1 else shape[1:]
        raise InputError(f"{name} has shape {given.shape}; this scan needs {wanted}, {AXIS_ORDER}")
    if frame.slice >= planes:
        raise InputError(
            f"{name}, of shape {given.shape}, has no slice {frame.slice}; "
            "give one for each slice, as (slice, y, x)"
        )
    return given.values.reshape(-1, *shape[1:])[frame.slice : frame.slice + 1]
