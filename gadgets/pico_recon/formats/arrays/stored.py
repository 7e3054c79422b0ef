"""An array in a file, of which only the description has been read."""

from collections.abc import Callable
from dataclasses import dataclass

from ...base.arrays import Array, Shape


@dataclass(frozen=True)
class StoredArray:
    shape: Shape  # with x last, which is the reverse of NIfTI's, BART's and MATLAB's order
    itemsize: int  # bytes of one value, as it is stored
    load: Callable[[], Array]  # the values in the order of `shape`; axes of length 1 may differ
    affine: Array | None = None  # from (x, y, z) to RAS in mm, if the file places the voxels
    step: float = 0.0  # between the values that a file of scaled integers can hold
