"""One array from a NIfTI-1 or NIfTI-2 file, which may be compressed."""

import gzip
import logging
import math
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from .stored import StoredArray

logger = logging.getLogger(__name__)

_GZIP = b"\x1f\x8b"
_BEST_DEFLATE = 1032  # the largest ratio that gzip can reach
_HEADER_BYTES = {1: 348, 2: 540}  # by version


def recognises(path: Path) -> bool:
    return _version(_start(path)) is not None


def open_array(path: Path) -> StoredArray:
    header = _header(path)
    shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
    with path.open("rb") as file:
        room = path.stat().st_size * (_BEST_DEFLATE if file.read(2) == _GZIP else 1)
    if header.get_data_offset() + math.prod(shape) * dtype.itemsize > room:
        raise InputError(f"{path} is truncated: it is too small for its shape of {shape[::-1]}")

    def load() -> Array:
        with _opened(path) as file:
            return np.asarray(header.data_from_fileobj(file)).T

    slope = header.get_slope_inter()[0] if dtype.kind in "iu" else None
    return StoredArray(shape, dtype.itemsize, load, _affine(header, path), abs(slope or 0))


def _opened(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_packed = file.read(2) == _GZIP
    return cast(IO[bytes], gzip.open(path)) if is_packed else path.open("rb")


def _start(path: Path) -> bytes:
    with _opened(path) as file:
        return file.read(max(_HEADER_BYTES.values()))


def _version(start: bytes) -> int | None:
    return 1 if start[344:348] == b"n+1\0" else 2 if start[4:8] == b"n+2\0" else None


def _header(path: Path) -> Any:
    import nibabel  # slow to import
    from nibabel.spatialimages import HeaderDataError
    from nibabel.wrapstruct import WrapStructError

    start = _start(path)
    version = _version(start) or 1
    kind: Any = nibabel.Nifti1Header if version == 1 else nibabel.Nifti2Header
    try:
        header = kind(start[: _HEADER_BYTES[version]])
        # These raise on values that are unusable.
        header.get_slope_inter()
        header.get_best_affine()
    except (HeaderDataError, WrapStructError) as error:
        raise InputError(f"{path} has a damaged NIfTI header: {error}") from None
    return header


def _affine(header: Any, path: Path) -> Array | None:
    """The identity is what programs write that know no place."""
    affine: Array = header.get_best_affine()
    codes = header["sform_code"], header["qform_code"]
    if not any(codes) or np.array_equal(affine, np.eye(4)):
        return None
    if not (np.isfinite(affine).all() and abs(np.linalg.det(affine)) > 0):
        raise InputError(f"{path} has an affine that spans no volume")
    if all(codes) and np.linalg.det(affine) * np.linalg.det(header.get_qform()) < 0:
        logger.warning(
            "%s has an sform and a qform that mirror each other; the sform is used", path
        )
    return affine
