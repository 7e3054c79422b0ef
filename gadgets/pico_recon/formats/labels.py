"""Labels of regions, from a file of any of the array formats."""

from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.frame import checked_labels
from .arrays.on_grid import GridArray, real_part
from .arrays.reader import open_array

# ([z,] y, x): whole numbers, and 0 outside every region.
Labels = GridArray

_WHOLE = 1e-3  # covers the rounding of float32 in a scale factor, for labels in the thousands
_LARGEST_LABEL = 2**31


def read_labels(path: Path) -> Labels:
    stored = open_array(path, "the labels")
    return GridArray.of(stored, lambda values: _checked(values, stored.step))


def _checked(values: Array, step: float) -> Array:
    """In the smallest type that holds them. A large volume is never copied in a wider one."""
    planes = values.reshape(-1, *values.shape[-2:])
    names = np.zeros(0, np.int64)
    for plane in planes:
        names = np.union1d(names, _whole(np.unique(plane), step))
        if names.any():
            checked_labels(names)  # too many regions end this early
    labels = np.empty(planes.shape, np.min_scalar_type(checked_labels(names).max()))
    for index, plane in enumerate(planes):
        labels[index] = _whole(plane, step)
    return labels.reshape(values.shape)


def _whole(values: Array, step: float) -> Array:
    """As int64, with 0 for NaN. Scaled integers may miss a label by half their `step`."""
    if values.dtype.kind in "biu":
        return values.astype(np.int64)
    numbers = real_part(np.where(np.isnan(values), 0, values), "the labels").astype(float)
    tolerance = _WHOLE + (step / 2 if step < 1 else 0)
    rounded = np.rint(np.clip(numbers, -_LARGEST_LABEL, _LARGEST_LABEL))
    wrong = numbers[np.abs(numbers - rounded) > tolerance]
    if len(wrong):
        raise InputError(
            f"the labels of regions must be whole numbers, not {wrong[0]:g}; if they were "
            "resampled, do that with the nearest neighbour"
        )
    return np.asarray(rounded, np.int64)
