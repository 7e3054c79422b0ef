"""Raw data from an ISMRMRD file, which is only ever opened for reading."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ...base import limits
from ...base.arrays import Array
from ...base.errors import InputError, TruncatedInput
from ...scan.readout import NOISE, Readout
from ...scan.scan import Scan
from ..hdf5_file import DAMAGE_ERRORS, open_what_is_left
from ..input_file import InputFile, open_hdf5
from .acquisitions import HEAD, counters_of, readout_of, readout_shape
from .header import parse_header

_BLOCK_BYTES = 16 << 20
_HEADS_AT_ONCE = 64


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
            xml = np.ravel(group["xml"][()])[0]
            table = group["data"]
            limits.check("the number of acquisitions", table.size, limits.READOUTS)
        except InputError:
            raise
        except (*DAMAGE_ERRORS, IndexError) as error:
            # If even what is left cannot be opened, the first error was the context of this one.
            truncated |= "truncated" in str(error.__context__)
            raise InputError(
                f"{path} is {'truncated' if truncated else 'damaged'} and cannot be read"
            ) from None
        document = xml.encode("utf-8", "surrogateescape") if isinstance(xml, str) else bytes(xml)
        header = parse_header(document)
        heads = _heads(table)
        truncated |= len(heads) < table.size
        contents = None if truncated else ((int(h["flags"]), counters_of(h)) for h in heads)
        yield Scan(header, _readouts(table, heads, truncated, path), contents, document=document)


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


def _rows(table: h5py.Dataset, start: int, stop: int) -> Array:
    """As many of the rows as can be read. Some writers store the table as a row or a column."""
    axis = int(np.argmax(table.shape))
    try:
        rows = table[(*(0,) * axis, slice(start, stop), ...)]
        return np.ravel(rows)
    except DAMAGE_ERRORS:
        if stop - start == 1:
            return np.zeros(0, table.dtype)
    middle = (start + stop) // 2
    first = _rows(table, start, middle)
    if len(first) < middle - start:
        return first
    return np.concatenate([first, _rows(table, middle, stop)])


def _heads(table: h5py.Dataset) -> Array:
    """The acquisition headers. They are copied by field name, since some writers pad them."""
    parts = [np.zeros(0, HEAD)]
    for start in range(0, table.size, _HEADS_AT_ONCE):
        stop = min(table.size, start + _HEADS_AT_ONCE)
        # Asked for this field alone, h5py reads the samples too, and never frees them.
        stored = _rows(table, start, stop)["head"]
        parts.append(np.zeros(len(stored), HEAD))
        _copy_fields(stored, parts[-1])
        if len(stored) < stop - start:
            break
    return np.concatenate(parts)


def _copy_fields(stored: Array, target: Array) -> None:
    for name in set(target.dtype.names or ()) & set(stored.dtype.names or ()):
        if target.dtype[name].names:
            _copy_fields(stored[name], target[name])
        else:
            target[name] = stored[name].reshape(target[name].shape)


def _readouts(table: h5py.Dataset, heads: Array, truncated: bool, path: Path) -> Iterator[Readout]:
    """The noise first, wherever it is stored, and then the rest in order."""
    sizes = 8 * heads["active_channels"].astype(int) * heads["number_of_samples"]
    step = max(1, _BLOCK_BYTES // max(1, int(sizes.max(initial=0))))
    is_noise = (heads["flags"] & np.uint64(NOISE)) != 0
    for wanted in (is_noise, ~is_noise):
        for start in range(0, len(heads), step):
            indices = start + np.flatnonzero(wanted[start : start + step])
            if not len(indices):
                continue
            shapes = [readout_shape(heads[index]) for index in indices]
            rows = _rows(table, indices[0], indices[-1] + 1)
            for index, (channels, samples, columns) in zip(indices, shapes, strict=True):
                row = rows[index - indices[0]] if index - indices[0] < len(rows) else None
                if (
                    row is None
                    or row["data"].size != 2 * channels * samples
                    or row["traj"].size < samples * columns
                ):
                    if wanted is is_noise:
                        break  # the imaging readouts before the damage can still be read
                    raise TruncatedInput(f"{path} is truncated or damaged at acquisition {index}")
                data = row["data"].astype(np.float32, copy=False).view(np.complex64)
                trajectory = row["traj"][: samples * columns].astype(np.float32, copy=False)
                yield readout_of(
                    heads[index],
                    data.reshape(channels, samples),
                    trajectory.reshape(samples, columns),
                )
    if truncated:
        raise TruncatedInput(f"{path} is truncated")
