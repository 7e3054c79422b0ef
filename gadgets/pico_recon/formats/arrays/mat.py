"""The one array in a MATLAB file, of version 5 to 7 or of version 7.3, which is HDF5."""

from pathlib import Path

import h5py
import numpy as np

from ...base.arrays import Array, Shape
from ...base.errors import InputError
from ...base.text import printable
from ..input_file import open_hdf5
from .stored import StoredArray

_INTEGERS = {f"{sign}int{8 * size}": size for sign in ("", "u") for size in (1, 2, 4, 8)}
_ITEMSIZES = {"double": 8, "single": 4, "logical": 1, **_INTEGERS}  # by MATLAB's class
_MOST_NAMED = 8

_Variable = tuple[str, Shape, str]  # its name, MATLAB's size of it, and its class


def recognises(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(128)
    return start.startswith(b"MATLAB") or start[124:] in (b"\0\1IM", b"\1\0MI")


def open_array(path: Path) -> StoredArray:
    import scipy.io  # slow to import

    is_hdf5 = h5py.is_hdf5(path)
    try:
        variables = _hdf5_variables(path) if is_hdf5 else scipy.io.whosmat(path, appendmat=False)
    except (scipy.io.matlab.MatReadError, NotImplementedError) as error:
        raise ValueError(error) from None
    name, size, kind = _only_array(variables, path)

    def load() -> Array:
        if is_hdf5:
            return _hdf5_values(path, name)
        values: Array = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name].T
        # MATLAB stores whole numbers of class double as integers.
        return values.astype(kind) if kind == "double" and values.dtype.kind in "iu" else values

    return StoredArray(size[::-1], _ITEMSIZES[kind], load)


def _only_array(variables: list[_Variable], path: Path) -> _Variable:
    """Scalars and vectors beside it, such as a voxel size, are passed over."""
    arrays = [
        (name, size, kind)
        for name, size, kind in variables
        if kind in _ITEMSIZES and np.count_nonzero(np.greater(size, 1)) > 1
    ]
    if len(arrays) != 1:
        names = printable(", ".join(name[:64] for name, *_ in arrays[:_MOST_NAMED]))
        found = (
            f"several arrays ({names})" if arrays else "no full array outside a struct or a cell"
        )
        raise InputError(f"{path} holds {found}; save one alone, with save('FILE.mat', 'NAME')")
    return arrays[0]


def _hdf5_variables(path: Path) -> list[_Variable]:
    with open_hdf5(path) as file:
        return [
            (name, item.shape[::-1], _class_of(item))
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
        ]


def _class_of(dataset: h5py.Dataset) -> str:
    part = dataset.dtype[0] if dataset.dtype.names == ("real", "imag") else dataset.dtype
    if part.kind not in "iufcb":
        return ""
    stated = dataset.attrs.get("MATLAB_class", "double")
    return stated.decode("ascii", "replace") if isinstance(stated, bytes) else str(stated)


def _hdf5_values(path: Path, name: str) -> Array:
    with open_hdf5(path) as file:
        values: Array = file[name][()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
