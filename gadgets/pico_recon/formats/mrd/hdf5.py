"""Raw data from an ISMRMRD file, which is only ever opened for reading."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...base import limits
from ...base.arrays import Array
from ...base.errors import InputError, TruncatedInput
from ...scan.readout import NOISE, Readout
from ...scan.scan import Scan
from ..hdf5_file import DAMAGE_ERRORS, open_what_is_left, read_document
from ..input_file import InputFile, open_hdf5
from .acquisitions import BRIEF_HEAD, HEAD, counters_of, readout_of, readout_shape
from .header import parse_header

_BLOCK_BYTES = 16 << 20
_HEADS_AT_ONCE = 64
_MOST_ROWS = 256  # in a block: HDF5 is slow to select many rows that lie apart


def recognises(source: InputFile) -> bool:
    if not source.is_hdf5:
        return False
    try:
        with open_hdf5(source.path) as file:
            return bool(_raw_groups(file))
    except DAMAGE_ERRORS:
        return True  # `open_scan` saves what it can, or names the damage


@contextlib.contextmanager
def open_scan(source: InputFile) -> Iterator[Scan]:
    path = source.path
    with contextlib.ExitStack() as stack:
        truncated = False
        try:
            file, truncated = stack.enter_context(open_what_is_left(path))
            group = _raw_group(file, path)
            document = read_document(group["xml"], path)
            table = group["data"]
            limits.check("the number of acquisitions", table.size, limits.READOUTS)
            if not truncated:  # the rows that were cut off look blank too
                _check_written(table, path)
        except InputError:
            raise
        except (*DAMAGE_ERRORS, IndexError) as error:
            # If even what is left cannot be opened, the first error was the context of this one.
            truncated |= "truncated" in str(error.__context__)
            raise InputError(
                f"{path} is {'truncated' if truncated else 'damaged'} and cannot be read"
            ) from None
        header = parse_header(document)
        heads = _heads(table)
        truncated |= len(heads) < table.size
        if truncated:  # blank rows would pass for readouts of the first frame
            heads = heads[: np.flatnonzero(heads["number_of_samples"]).max(initial=-1) + 1]
        contents = None if truncated else ((int(h["flags"]), counters_of(h)) for h in heads)
        read = _readouts(table, heads, truncated, path)
        del heads  # or they would outlive `contents`
        yield Scan(header, read(None), contents, document=document, reordered=read)


def _check_written(table: h5py.Dataset, path: Path) -> None:
    """Refuse a large table whose rows are mostly blank, judging by a few of them."""
    if table.size * HEAD.itemsize <= limits.SMALL_BYTES:
        return
    places = np.linspace(0, table.size - 1, 32).astype(int)
    rows = (row for place in places for row in _rows(table, np.array([place])))
    if sum(not row["head"]["number_of_samples"] for row in rows) > len(places) / 2:
        raise InputError(f"{path} claims {table.size:,} acquisitions, but most were never written")


def _raw_groups(file: h5py.File) -> dict[str, h5py.Group]:
    """The groups that hold acquisitions, by name."""
    groups = {name: item for name, item in file.items() if isinstance(item, h5py.Group)}
    return {
        name: group
        for name, group in (groups | {"/": file}).items()
        if isinstance(group.get("data"), h5py.Dataset)
        and "head" in (group["data"].dtype.names or ())
    }


def _raw_group(file: h5py.File, path: Path) -> h5py.Group:
    raw = _raw_groups(file)
    if len(raw) > 1 and "dataset" not in raw:
        raise InputError(f"{path} holds several scans ({', '.join(raw)}); copy one to its own file")
    group = raw["dataset"] if "dataset" in raw else raw.popitem()[1]
    if "xml" not in group:
        raise InputError(f"{path} has acquisitions but no XML header")
    return group


def _rows(table: h5py.Dataset, indices: Array) -> Array:
    """The rows at the rising `indices`, up to the first that cannot be read.

    Some writers store the table as a row or a column.
    """
    axis = int(np.argmax(table.shape))
    start, stop = indices[0], indices[-1] + 1
    wanted = slice(start, stop) if stop - start == len(indices) else indices  # a slice is quicker
    try:
        rows = table[(*(0,) * axis, wanted, ...)]
        return np.ravel(rows)
    except DAMAGE_ERRORS:
        if len(indices) == 1:
            return np.zeros(0, table.dtype)
    middle = len(indices) // 2
    first = _rows(table, indices[:middle])
    if len(first) < middle:
        return first
    return np.concatenate([first, _rows(table, indices[middle:])])


def _heads(table: h5py.Dataset) -> Array:
    """The brief heads. They are copied by field name, since some writers pad them."""
    parts = [np.zeros(0, BRIEF_HEAD)]
    for start in range(0, table.size, _HEADS_AT_ONCE):
        stop = min(table.size, start + _HEADS_AT_ONCE)
        # Asked for this field alone, h5py reads the samples too, and never frees them.
        stored = _rows(table, np.arange(start, stop))["head"]
        heads = np.zeros(len(stored), BRIEF_HEAD)
        _copy_fields(stored, heads)
        if len(heads) == _HEADS_AT_ONCE and not any(heads.tobytes()):
            break  # the rows from here on were cut off, or never written
        parts.append(heads)
        if len(stored) < stop - start:
            break
    return np.concatenate(parts)


def _copy_fields(stored: Array, target: Array) -> None:
    for name in set(target.dtype.names or ()) & set(stored.dtype.names or ()):
        if target.dtype[name].names:
            _copy_fields(stored[name], target[name])
        else:
            target[name] = stored[name].reshape(target[name].shape)


def _readouts(
    table: h5py.Dataset, heads: Array, truncated: bool, path: Path
) -> Callable[[Array | None], Iterator[Readout]]:
    """A reader of the noise, wherever it is stored, and then the rest in a given order or its own.

    It does not keep the `heads`, which grow with the file.
    """
    sizes = 8 * heads["active_channels"].astype(int) * heads["number_of_samples"]
    step = min(_MOST_ROWS, max(1, _BLOCK_BYTES // max(1, int(sizes.max(initial=0)))))
    is_noise = (heads["flags"] & np.uint64(NOISE)) != 0

    def read(order: Array | None) -> Iterator[Readout]:
        noise = np.flatnonzero(is_noise)
        for start in range(0, len(noise), step):
            # The imaging readouts before any damage can still be read.
            with contextlib.suppress(TruncatedInput):
                yield from _block(table, noise[start : start + step], path)
        rest = np.flatnonzero(~is_noise) if order is None else order[~is_noise[order]]
        for start in range(0, len(rest), step):
            yield from _block(table, rest[start : start + step], path)
        if truncated:
            raise TruncatedInput(f"{path} is truncated")

    return read


def _block(table: h5py.Dataset, indices: Array, path: Path) -> Iterator[Readout]:
    rising = np.sort(indices)
    rows = _rows(table, rising)
    heads = np.zeros(len(rows), HEAD)
    _copy_fields(rows["head"], heads)
    for index, place in zip(indices, np.searchsorted(rising, indices), strict=True):
        readout = _readout(heads[place], rows[place]) if place < len(rows) else None
        if readout is None:
            raise TruncatedInput(f"{path} is truncated or damaged at acquisition {index}")
        yield readout


def _readout(head: Any, row: Any) -> Readout | None:
    """None if the row does not hold what its head says."""
    channels, samples, columns = readout_shape(head)
    if row["data"].size != 2 * channels * samples or row["traj"].size < samples * columns:
        return None
    data = row["data"].astype(np.float32, copy=False).view(np.complex64)
    trajectory = row["traj"][: samples * columns].astype(np.float32, copy=False)
    return readout_of(head, data.reshape(channels, samples), trajectory.reshape(samples, columns))
