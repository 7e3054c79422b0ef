"""An input whose start can be looked at, even in a pipe, before a reader takes it."""

from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import h5py

from ..base.lazy import lazy_property

_START_BYTES = 8


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about an input that its file does not."""

    measurement: int | None = None  # of a Siemens file, counted from 1; None is the last
    trajectory: Path | None = None  # for a BART file
    coil_map_shape: tuple[int, ...] | None = None  # (z, y, x), which is the size of a BART image
    is_noise: bool = False  # a BART file holds noise alone
    sequence: Path | None = None  # of a Pulseq scan; None looks for it beside the file


class InputFile:
    def __init__(self, path: Path, file: BinaryIO, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.start = file.read(_START_BYTES)
        self._file = file
        self._unread = self.start

    @lazy_property
    def is_hdf5(self) -> bool:
        """HDF5 needs to seek, so it cannot come through a pipe."""
        return str(self.path) != "-" and self.path.is_file() and bool(h5py.is_hdf5(self.path))

    def read(self, count: int) -> bytes:
        """Up to `count` bytes, beginning with `start`."""
        piece, self._unread = self._unread[:count], self._unread[count:]
        return piece or self._file.read(count)


def open_hdf5(path: Path) -> h5py.File:
    """For reading, also where another program or a network file system holds a lock."""
    try:
        return h5py.File(path, "r", locking=False)
    except (OSError, ValueError) as error:
        if "locking" not in str(error):
            raise
        # HDF5 before 1.10.7 cannot turn locking off. Later ones refuse to if the calling program
        # has the file open with it on.
        return h5py.File(path, "r")
