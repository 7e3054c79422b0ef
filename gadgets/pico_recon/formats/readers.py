"""Opening the user's input, whatever it turns out to be."""

import contextlib
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..scan.header import parse_header
from ..scan.readout import NOISE
from ..scan.scan import Scan
from ..scan.whitening.noise_scan import NoiseScan
from .mrd.hdf5 import open_hdf5
from .mrd.messages import Message, Source
from .mrd.wire import Stream


@contextlib.contextmanager
def open_scan(path: Path) -> Iterator[Scan]:
    """An ISMRMRD HDF5 file, an MRD stream in a file or a pipe, or `-` for standard input."""
    with contextlib.ExitStack() as stack:
        try:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        if str(path) != "-" and path.is_file() and h5py.is_hdf5(path):
            yield stack.enter_context(open_hdf5(path))
        else:
            yield _stream(file, path)


def _stream(file: BinaryIO, path: Path) -> Scan:
    start = bytearray(file.read(8))
    _refuse_other_formats(bytes(start), path)

    def read(count: int) -> bytes:
        piece = bytes(start[:count])
        del start[:count]
        return piece or file.read(count)

    stream = Stream(Source(read))
    opening = stream.opening()
    if opening.header is None:
        raise InputError(f"{path} is an MRD stream without a header")
    # A stream that was recorded inside a chain has passed NoiseAdjustGadget.
    return Scan(parse_header(opening.header), stream.readouts(), None, opening.config is not None)


def _refuse_other_formats(start: bytes, path: Path) -> None:
    if not start:
        raise InputError(f"{path} is empty")
    if start.startswith((b"yardl", b'{"yardl')):
        raise InputError(f"{path} is MRD v2; convert it to ISMRMRD with mrd_to_ismrmrd")
    first, second = struct.unpack("<II", start.ljust(8, b"\xff"))
    openers = (Message.CONFIG_NAME, Message.CONFIG, Message.HEADER, Message.TEXT)
    if first & 0xFFFF in openers:
        return
    if path.suffix.lower() == ".dat" or (first == 0 and 0 < second <= 64):
        raise InputError(
            f"{path} looks like a Siemens .dat file; convert it with siemens_to_ismrmrd"
        )
    if path.suffix == ".7":
        raise InputError(f"{path} looks like a GE P-file; convert it with ge_to_ismrmrd")
    raise InputError(f"{path} is neither an ISMRMRD HDF5 file nor an MRD stream")


def read_noise(path: Path) -> NoiseScan:
    with open_scan(path) as scan:
        noise = NoiseScan(scan.header)
        for readout in scan.readouts:
            if readout is not None and readout.has(NOISE):
                noise.add(readout)
    if not noise.readouts:
        raise InputError(f"{path} holds no readouts that are flagged as noise")
    return noise


def read_coil_maps(path: Path) -> Array:
    try:
        maps = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read coil maps from {path}: {error}") from None
    if not isinstance(maps, np.ndarray) or maps.dtype.kind not in "fc" or maps.ndim not in (3, 4):
        raise InputError(f"{path} must hold one complex array (coil, [z,] y, x)")
    return maps
