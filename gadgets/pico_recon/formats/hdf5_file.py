"""HDF5 files that may have been cut off."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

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
        yield stack.enter_context(file), is_cut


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
