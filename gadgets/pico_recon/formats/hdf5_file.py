"""HDF5 files that may have been cut off, or may claim more than they hold."""

import contextlib
import io
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..base import limits
from .input_file import open_hdf5

# What h5py raises on a damaged file.
DAMAGE_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError)
_PADDED_BYTES = 1 << 40  # the size that a truncated file claims: more than any scan has


@contextlib.contextmanager
def open_what_is_left(path: Path) -> Iterator[tuple[h5py.File, bool]]:
    """The file, and whether it is truncated."""
    with contextlib.ExitStack() as stack:
        try:
            file, is_cut = open_hdf5(path), False
        except OSError as error:
            if "truncated" not in str(error):
                raise
            file, is_cut = h5py.File(stack.enter_context(_ZeroPaddedFile(path)), "r"), True
        stack.enter_context(file)
        # HDF5 caches ISMRMRD's samples as metadata. Each is read once, so the cache need not grow.
        cache = file.id.get_mdc_config()
        cache.max_size = cache.initial_size
        file.id.set_mdc_config(cache)
        yield file, is_cut


def read_document(dataset: h5py.Dataset, path: Path) -> bytes:
    """The XML header in a dataset's first element. `path` is that of its file."""
    chunk = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
    size = max(dataset.size * dataset.dtype.itemsize, chunk, _string_length(dataset, path))
    limits.check("the header's size in bytes", size, limits.TEXT_BYTES)
    xml = np.ravel(dataset[()])[0]
    return xml.encode("utf-8", "surrogateescape") if isinstance(xml, str) else bytes(xml)


def _string_length(dataset: h5py.Dataset, path: Path) -> int:
    """Of a first string of variable length, or else 0. HDF5 would read it all to tell."""
    if dataset.dtype.kind != "O" or dataset.id.get_storage_size() == 0:
        return 0
    start = dataset.id.get_offset()
    if start is None:
        return 0
    with path.open("rb") as file:
        file.seek(start)
        return int.from_bytes(file.read(4), "little")  # its place in a heap follows


def check_stored(dataset: h5py.Dataset, path: Path) -> None:
    """HDF5 fills whatever was never written with zeros, so a tiny file can have any shape."""
    claimed = math.prod(dataset.shape) * dataset.dtype.itemsize
    if claimed > limits.SMALL_BYTES:  # adding up the chunks takes time
        stored = min(dataset.id.get_storage_size(), path.stat().st_size)
        limits.check_stored(f"{path}: `{dataset.name[1:]}`", claimed, stored)


class _ZeroPaddedFile(io.FileIO):
    """A truncated file that reads as zeros past its end, so that HDF5 opens what is left."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r")

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            return super().seek(_PADDED_BYTES)
        return super().seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        # GCOL starts a heap of HDF5, which holds samples. Padding it would invent data.
        if count < len(view) and bytes(view[:4]) == b"GCOL":
            raise OSError("the samples end here")
        view[count:] = bytes(len(view) - count)
        return len(view)
