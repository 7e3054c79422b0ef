"""The user's basis (frame, component), from a .npy file or from BART's."""

import math
from pathlib import Path

import numpy as np

from ...base import limits
from ...base.arrays import Array
from ...base.errors import InputError
from ..cfl import ECHO, CflFile, is_cfl

_COEFFICIENT = 6  # BART's dimension


def read_basis(path: Path) -> Array:
    if is_cfl(path):
        file = CflFile.open(path)
        file.check_whole()
        frames, components = file.sizes[ECHO], file.sizes[_COEFFICIENT]
        if math.prod(file.sizes) != frames * components:
            raise InputError(f"{path} must have frames in dimension 5 and components in 6 alone")
        values: Array = np.memmap(file.path, "<c8", "r", shape=(components, frames)).T
    else:
        try:
            values = np.lib.format.open_memmap(path, "r")
        except OSError as error:
            raise InputError(f"cannot read the basis from {path}: {error.strerror}") from None
        except Exception:  # NumPy parses the header as Python, and has many errors for that
            raise InputError(
                f"cannot read the basis from {path}: it must be a whole .npy file of numbers, or "
                "BART's .cfl"
            ) from None
    limits.check("the size of the basis in bytes", values.nbytes, limits.SMALL_BYTES)
    return np.asarray(values)
