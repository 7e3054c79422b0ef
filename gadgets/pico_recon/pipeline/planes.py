"""The user's arrays on the image grid, in which z counts the slices of a 2D scan."""

from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.frame import Frame
from ..scan.header import Limit


def plane_for(given: Array, frame: Frame, slices: Limit | None, name: str) -> Array:
    """The frame's part (z, y, x) of `given` ([z,] y, x). `slices` is the header's limit."""
    shape = frame.image_shape
    if shape[0] > 1:
        if given.shape != shape:
            raise InputError(f"{name} has shape {given.shape}; this scan needs {shape}")
        return given
    planes = given.reshape(-1, *given.shape[-2:])
    count = slices.last + 1 if slices else None
    if planes.shape[1:] != shape[1:] or len(planes) > (count or len(planes)):
        wanted = (count, *shape[1:]) if count and count > 1 else shape[1:]
        raise InputError(f"{name} has shape {given.shape}; this scan needs {wanted}")
    if frame.slice >= len(planes):
        raise InputError(
            f"{name}, of shape {given.shape}, has no slice {frame.slice}; "
            "give one for each slice, as (slice, y, x)"
        )
    return planes[frame.slice : frame.slice + 1]
