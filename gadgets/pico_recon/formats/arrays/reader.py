"""The table of formats for the user's arrays. A format is recognised by its content."""

import contextlib
import dataclasses
import logging
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...base import limits
from ...base.arrays import Array, Shape
from ...base.errors import InputError
from ...base.memory import host_memory
from ..cfl import is_cfl
from ..foreign import format_name
from ..hdf5_file import DAMAGE_ERRORS
from . import cfl, mat, nifti
from .stored import StoredArray

logger = logging.getLogger(__name__)

_DAMAGE_ERRORS = (*DAMAGE_ERRORS, EOFError, IndexError, OverflowError, zlib.error)


def _is_npy(path: Path) -> bool:
    magic = np.lib.format.MAGIC_PREFIX
    with path.open("rb") as file:
        return file.read(len(magic)) == magic


def _open_npy(path: Path) -> StoredArray:
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    return StoredArray(values.shape, values.itemsize, lambda: values)


@dataclass(frozen=True)
class _Format:
    name: str
    recognises: Callable[[Path], bool]
    open: Callable[[Path], StoredArray]
    is_mapped: bool  # its values take no memory until they are used


_NPY = _Format(".npy", _is_npy, _open_npy, is_mapped=True)
_CFL = _Format("BART's .cfl with its .hdr", is_cfl, cfl.open_array, is_mapped=True)
_FORMATS = (
    _NPY,
    _CFL,
    _Format("NIfTI (.nii, .nii.gz)", nifti.recognises, nifti.open_array, is_mapped=False),
    _Format("MATLAB's .mat", mat.recognises, mat.open_array, is_mapped=False),
)


def is_array(path: Path, what: str) -> bool:
    return _format_of(path, what) is not None


def open_array(path: Path, what: str, has_coils: bool = False, sets: int = 1) -> StoredArray:
    """An array ([coil,] [z,] y, x) of numbers. `what` names it, such as "the labels".

    The coils of several `sets` of maps follow each other.
    """
    form = _format_of(path, what)
    if form is None:
        names = "; ".join(form.name for form in _FORMATS)
        raise InputError(
            f"cannot read {what} from {path}: it is {format_name(path)}. "
            f"These formats work: {names}"
        )
    with _naming_damage(path, what):
        stored = cfl.open_array(path, sets) if form is _CFL else form.open(path)
    if sets > 1 and form not in (_NPY, _CFL):
        raise InputError(f"coils.sets=2 takes its maps from a .npy or a .cfl file, not {form.name}")
    shape = stored.shape if form is _NPY else _without_spare_axes(stored, has_coils)
    if form is _NPY:
        shape = with_sets_joined(shape, sets)
    if len(shape) - has_coils not in (2, 3) or min(shape) < 1:
        order = "(x, y, z, coil)" if has_coils else "(x, y, z)"
        if form is _NPY:
            order = "(coil, [z,] y, x)" if has_coils else "([z,] y, x)"
        own = stored.shape if form is _NPY else stored.shape[::-1]
        raise InputError(f"{path} has shape {own}; {what} must be one array {order}")
    limits.check(f"the number of voxels in {what}", math.prod(shape[has_coils:]), limits.VOXELS)
    if form is not _NPY and stored.affine is None:
        # The shape cannot show that a square is transposed. BART has one order for everything.
        is_doubtful = form is not _CFL and shape[-1] == shape[-2]
        logger.log(
            logging.WARNING if is_doubtful else logging.INFO,
            "%s does not say how it lies; its axes are taken as the image's x (the readout), y, %s",
            path,
            ", ".join(["z"] * (len(shape) - has_coils == 3) + ["coil"] * has_coils)
            or "in one slice",
        )

    def load() -> Array:
        if not form.is_mapped:
            limits.check(f"the size of {what} in bytes", size_of(stored), host_memory())
        with _naming_damage(path, what):
            values = stored.load().reshape(shape)
        if values.dtype.kind not in "biufc":
            raise InputError(f"{what} in {path} must be numbers")
        return values

    return dataclasses.replace(stored, shape=shape, load=load)


def with_sets_joined(shape: Shape, sets: int) -> Shape:
    """For coil maps: (set, coil, [z,] y, x) to (set × coil, [z,] y, x), if there are several."""
    if sets == 1:
        return shape
    if len(shape) not in (4, 5) or shape[0] != sets:
        raise InputError(f"coils.sets=2 needs coil maps (2, coil, [z,] y, x), not {shape}")
    return (sets * shape[1], *shape[2:])


def size_of(stored: StoredArray) -> int:
    """In bytes."""
    return math.prod(stored.shape) * stored.itemsize


def _format_of(path: Path, what: str) -> _Format | None:
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {what} from {path}: {error.strerror}") from None
    with _naming_damage(path, what):
        return next((form for form in _FORMATS if form.recognises(path)), None)


def _without_spare_axes(stored: StoredArray, has_coils: bool) -> Shape:
    """These formats drop and add axes of length 1 beyond z at will."""
    space, beyond = stored.shape[-3:], tuple(n for n in stored.shape[:-3] if n > 1)
    if beyond or stored.affine is not None or len(stored.shape) > 3:
        space = (1, 1, *space)[-3:]
        return (*(beyond or (1,) * has_coils), *space)
    # A third axis with no place in the patient counts the coils of one slice.
    return (1, *space) if has_coils and len(space) == 2 else space


@contextlib.contextmanager
def _naming_damage(path: Path, what: str) -> Iterator[None]:
    """The libraries' own messages give advice that does not apply here."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE_ERRORS as error:
        raise InputError(
            f"cannot read {what} from {path}: it is truncated or damaged, or holds no plain numbers"
        ) from error
