"""fastMRI's HDF5 layout: `kspace` as (slice, [coil,] readout, line), with `ismrmrd_header`.

The lines are centred at n // 2 and padded with zeros. `mask`, if present, marks the lines to use.
"""

import contextlib
import dataclasses
import itertools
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
from .hdf5_file import DAMAGE_ERRORS, open_what_is_left
from .input_file import InputFile
from .mrd.header import parse_header

# Padding that went through an FFT is not exactly 0. It counts as padding below this share of the
# faintest acquired line's amplitude, which holds at least the noise.
_PADDING = 0.01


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
            kspace = _checked_kspace(file["kspace"], path)
            document = _document(file, path)
            mask = _mask(file, kspace.shape[-1], path, is_cut)
        except InputError:
            raise
        except (*DAMAGE_ERRORS, IndexError):
            raise InputError(
                f"{path} is {'truncated' if is_cut else 'damaged'} and cannot be read"
            ) from None
        count, width = kspace.shape[0], kspace.shape[-1]
        header = _with_padded_limits(parse_header(document), width, count)
        stated = header.encodings[0].limits[STEPS[1]]
        whole = _whole_slices(kspace, path.stat().st_size) if is_cut else count

        def load(index: int) -> ArrayFrame:
            data = kspace[index].reshape(-1, *kspace.shape[-2:]).transpose(0, 2, 1)
            data[:, ~mask | _is_padding(data, stated)] = 0
            return ArrayFrame(data[:, None])

        loss = f"{path} is truncated: slices {whole} to {count - 1} are missing"
        frames = [Counters(slice=index) for index in range(whole)]
        yield array_scan(header, document, frames, load, loss if whole < count else "")


def _checked_kspace(kspace: h5py.Dataset, path: Path) -> h5py.Dataset:
    is_dataset = isinstance(kspace, h5py.Dataset)
    if not (is_dataset and kspace.dtype.kind == "c" and kspace.ndim in (3, 4) and kspace.size):
        raise InputError(
            f"{path} has a `kspace`, but not fastMRI's: complex (slice, [coil,] readout, line)"
        )
    limits.check("the number of slices", len(kspace), limits.MATRIX)
    check_size((1, *kspace.shape[-2:]), kspace.shape[1] if kspace.ndim == 4 else 1, cartesian=True)
    return kspace


def _document(file: h5py.File, path: Path) -> bytes:
    if "ismrmrd_header" not in file:
        raise InputError(f"{path} has fastMRI's `kspace`, but no `ismrmrd_header`")
    stored = file["ismrmrd_header"]
    limits.check("the header's size in bytes", stored.nbytes, limits.TEXT_BYTES)
    xml = np.ravel(stored[()])[0]
    document = xml.encode("utf-8", "surrogateescape") if isinstance(xml, str) else bytes(xml)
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
    if is_cut and _whole_slices(stored, path.stat().st_size) < len(stored):
        raise OSError("the mask is cut off")
    return np.asarray(np.ravel(stored[()]) != 0)


def _with_padded_limits(header: Header, width: int, slices: int) -> Header:
    """The header's limits count acquired lines, and the readouts count columns of `kspace`."""
    space = header.encodings[0]
    first, last, stated = 0, width - 1, space.limits.get(STEPS[1])
    if stated and stated.centre:
        padding = width // 2 - stated.centre
        first, last = max(first, stated.first + padding), min(last, stated.last + padding)
    own = {STEPS[1]: Limit(first, last, width // 2), "slice": Limit(0, slices - 1, 0)}
    # Whatever the sequence was, these lines are on their grid.
    space = dataclasses.replace(space, limits=own, is_epi=False, epi=None)
    return dataclasses.replace(header, encodings=(space,), frame_counters=())


def _is_padding(data: Array, stated: Limit) -> Array:
    """Boolean (line,), for `data` (coil, line, sample)."""
    amplitude = np.abs(data).max(axis=(0, 2))
    outside = np.ones(len(amplitude), bool)
    outside[stated.first : stated.last + 1] = False
    acquired = amplitude[~outside & (amplitude > 0)]
    return np.asarray(outside & (amplitude < _PADDING * acquired.min(initial=np.inf)))


def _whole_slices(dataset: h5py.Dataset, file_size: int) -> int:
    """How many of the first entries along axis 0 lie wholly inside a cut file."""
    if dataset.chunks is None:
        start = dataset.id.get_offset()
        each = dataset.nbytes // len(dataset)
        return 0 if start is None else int(np.clip((file_size - start) // each, 0, len(dataset)))
    steps = [range(0, n, step) for n, step in zip(dataset.shape, dataset.chunks, strict=True)]
    for corner in itertools.product(*steps):
        try:
            chunk = dataset.id.get_chunk_info_by_coord(corner)
        except DAMAGE_ERRORS:
            return corner[0]
        if chunk.byte_offset is None or chunk.byte_offset + chunk.size > file_size:
            return corner[0]
    return len(dataset)
