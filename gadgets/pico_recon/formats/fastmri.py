"""fastMRI's HDF5 layout: `kspace` as (slice, [coil,] readout, line), with `ismrmrd_header`.

The lines are centred at n // 2 and padded with zeros. `mask`, if present, marks the lines to use.
Prostate files have (average, slice, coil, readout, line), and a separate `calibration_data` as
(slice, coil, readout, line). M4Raw has this layout too, although its headers name another order.

A knee of 368 lines is solved on those lines and cropped to 320, as fastMRI does. Coil maps may have
either number of lines.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.frame import check_size
from ..scan.header import STEPS, Header, Limit
from ..scan.readout import Counters
from ..scan.scan import Scan
from .array_scan import ArrayFrame, array_scan
from .hdf5_file import DAMAGE_ERRORS, check_stored, open_what_is_left, read_document
from .input_file import InputFile
from .mrd.header import parse_header

# Padding that went through an FFT is not exactly 0. It counts as padding below this share of the
# faintest acquired line's amplitude, which holds at least the noise.
_PADDING = 0.01
_LIMITS_OFF_BY = 2  # lines: M4Raw states 196 for its 195, and a centre is rounded either way


def recognises(source: InputFile) -> bool:
    if not source.is_hdf5:
        return False
    try:
        with open_what_is_left(source.path) as (file, _):
            return "kspace" in file
    except DAMAGE_ERRORS:
        return False


@contextlib.contextmanager
def open_scan(source: InputFile) -> Iterator[Scan]:
    path = source.path
    with open_what_is_left(path) as (file, is_cut):
        try:
            kspace = _checked_kspace(file["kspace"], path, is_cut)
            calibration = _calibration(file, kspace, path)
            document = _document(file, path)
            mask = _mask(file, kspace.shape[-1], path, is_cut)
        except InputError:
            raise
        except (*DAMAGE_ERRORS, IndexError):
            raise InputError(
                f"{path} is {'truncated' if is_cut else 'damaged'} and cannot be read"
            ) from None
        header = parse_header(document)
        averages, count = kspace.shape[:2] if kspace.ndim == 5 else (1, len(kspace))
        if averages > 1 and (header.encodings[0].is_epi or "coil_sens_maps" in file):
            raise InputError(
                f"{path} is a diffusion scan of fastMRI prostate, which is not supported: the file "
                "does not say which of its averages belong to one image"
            )
        header = _with_padded_limits(header, kspace.shape[-1], count, calibration is not None)
        stated = header.encodings[0].limits[STEPS[1]]
        whole = count
        if is_cut:
            tables = [table for table in (kspace, calibration) if table is not None]
            whole = min(_whole_slices(table, path.stat().st_size) for table in tables)
        frames = [Counters(slice=z, average=a) for z, a in np.ndindex(whole, averages)]

        def load(index: int) -> ArrayFrame:
            z, average = frames[index].slice, frames[index].average
            data = _lines_of(kspace[average, z] if kspace.ndim == 5 else kspace[z])
            data[:, ~mask | _is_padding(data, stated)] = 0
            if calibration is None or average > 0:
                return ArrayFrame(data[:, None])
            return ArrayFrame(data[:, None], calibration=_centred(calibration[z], len(mask)))

        loss = f"{path} is truncated: slices {whole} to {count - 1} are missing"
        yield array_scan(header, document, frames, load, loss if whole < count else "")


def _lines_of(stored: Array) -> Array:
    """(coil, line, sample) from ([coil,] readout, line)."""
    return stored.reshape(-1, *stored.shape[-2:]).transpose(0, 2, 1)


def _centred(calibration: Array, width: int) -> ArrayFrame | None:
    """One slice's calibration lines, numbered as the central ones of `width`."""
    lines = _lines_of(calibration)
    before = width // 2 - lines.shape[1] // 2
    return (
        ArrayFrame(np.pad(lines, [(0, 0), (before, 0), (0, 0)])[:, None]) if lines.any() else None
    )


def _is_complex(table: object) -> bool:
    return isinstance(table, h5py.Dataset) and table.dtype.kind == "c" and bool(table.size)


def _checked_kspace(kspace: h5py.Dataset, path: Path, is_cut: bool) -> h5py.Dataset:
    if not (_is_complex(kspace) and kspace.ndim in (3, 4, 5)):
        raise InputError(
            f"{path} has a `kspace`, but not fastMRI's: complex (slice, [coil,] readout, line), "
            "or (average, slice, coil, readout, line)"
        )
    has_coils = kspace.ndim > 3
    blocks = math.prod(kspace.shape[: -3 if has_coils else -2])
    limits.check("the number of slices, in all averages,", blocks, limits.MATRIX)
    check_size((1, *kspace.shape[-2:]), kspace.shape[-3] if has_coils else 1, cartesian=True)
    if not is_cut:  # of a cut file, only the slices that it holds are read
        check_stored(kspace, path)
    return kspace


def _calibration(file: h5py.File, kspace: h5py.Dataset, path: Path) -> h5py.Dataset | None:
    if kspace.ndim < 5 or "calibration_data" not in file:
        return None
    stored, wanted = file["calibration_data"], kspace.shape[1:]
    fits = _is_complex(stored) and stored.ndim == 4 and stored.shape[:2] == wanted[:2]
    if not (fits and all(np.less_equal(stored.shape, wanted))):
        raise InputError(
            f"{path} has a `calibration_data` that is not complex (slice, coil, readout, line) "
            f"within its k-space's {wanted}"
        )
    return stored


def _document(file: h5py.File, path: Path) -> bytes:
    if "ismrmrd_header" not in file:
        raise InputError(f"{path} has fastMRI's `kspace`, but no `ismrmrd_header`")
    document = read_document(file["ismrmrd_header"], path)
    if not document:
        raise OSError("the header is empty")
    return document


def _mask(file: h5py.File, width: int, path: Path, is_cut: bool) -> Array:
    """Boolean (line,)."""
    if "mask" not in file:
        return np.ones(width, bool)
    stored = file["mask"]
    if stored.size != width:
        raise InputError(f"{path} has a mask of {stored.size} values for {width} lines")
    check_stored(stored, path)
    if is_cut and _whole_slices(stored, path.stat().st_size) < len(stored):
        raise OSError("the mask is cut off")
    return np.asarray(np.ravel(stored[()]) != 0)


def _with_padded_limits(header: Header, width: int, slices: int, has_calibration: bool) -> Header:
    """The header's limits count acquired lines, and the readouts count columns of `kspace`."""
    space = header.encodings[0]
    first, last, stated = 0, width - 1, space.limits.get(STEPS[1])
    if stated and stated.centre:
        padding = width // 2 - stated.centre
        first, last = max(first, stated.first + padding), min(last, stated.last + padding)
    own = {STEPS[1]: Limit(first, last, width // 2), "slice": Limit(0, slices - 1, 0)}
    # Whatever the sequence was, these lines are on their grid.
    space = dataclasses.replace(space, limits=own, is_epi=False, epi=None)
    if has_calibration:  # nothing says that it has the image's contrast or scale
        space = dataclasses.replace(space, calibration_mode="separate")
    return dataclasses.replace(header, encodings=(space,), frame_counters=())


def _is_padding(data: Array, stated: Limit) -> Array:
    """Boolean (line,), for `data` (coil, line, sample)."""
    amplitude = np.abs(data).max(axis=(0, 2))
    outside = np.ones(len(amplitude), bool)
    margin = _LIMITS_OFF_BY if stated.last - stated.first > 4 * _LIMITS_OFF_BY else 0
    outside[stated.first + margin : stated.last + 1 - margin] = False
    acquired = amplitude[~outside & (amplitude > 0)]
    faintest = acquired.min() if len(acquired) else 0
    return np.asarray(outside & (amplitude < _PADDING * faintest))


def _whole_slices(dataset: h5py.Dataset, file_size: int) -> int:
    """How many of the first slices lie wholly inside a cut file, with all their averages."""
    axis = 1 if dataset.ndim == 5 else 0
    count, averages = int(dataset.shape[axis]), math.prod(dataset.shape[:axis])
    if dataset.chunks is None:
        start = dataset.id.get_offset()
        if start is None:
            return 0
        blocks = (file_size - start) // (dataset.nbytes // (averages * count))
        return int(np.clip(blocks - (averages - 1) * count, 0, count))
    steps = [range(0, n, step) for n, step in zip(dataset.shape, dataset.chunks, strict=True)]
    for first in steps[axis]:
        for corner in itertools.product(*steps[:axis], [first], *steps[axis + 1 :]):
            try:
                chunk = dataset.id.get_chunk_info_by_coord(corner)
            except DAMAGE_ERRORS:
                return first
            if chunk.byte_offset is None or chunk.byte_offset + chunk.size > file_size:
                return first
    return count
