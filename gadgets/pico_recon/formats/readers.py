"""The table of input formats. A format is recognised by its content."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.frame import checked_field_map
from ..scan.field_map.dual_echo import DualEcho
from ..scan.field_map.slabs import Slab
from ..scan.header import overruled
from ..scan.readout import NOISE
from ..scan.scan import Scan
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from . import bart, fastmri
from .cfl import is_cfl
from .foreign import what_it_is
from .input_file import InputFile, ReadOptions
from .mrd import hdf5, stream
from .twix import reader as twix


@dataclass(frozen=True)
class Reader:
    suffixes: tuple[str, ...]  # of the files in a folder that are tried
    recognises: Callable[[InputFile], bool]
    open: Callable[[InputFile], AbstractContextManager[Scan]]


READERS = (
    Reader((".cfl",), bart.recognises, bart.open_scan),
    Reader((".h5",), fastmri.recognises, fastmri.open_scan),
    Reader((".h5", ".hdf5", ".mrd", ".ismrmrd"), hdf5.recognises, hdf5.open_scan),
    Reader((".dat",), twix.recognises, twix.open_scan),
    Reader((".mrd",), stream.recognises, stream.open_scan),
)
RAW_SUFFIXES = tuple(dict.fromkeys(suffix for reader in READERS for suffix in reader.suffixes))


@contextlib.contextmanager
def open_scan(path: Path, options: ReadOptions | None = None) -> Iterator[Scan]:
    """A file, a pipe, or `-` for standard input."""
    with contextlib.ExitStack() as stack:
        try:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        source = InputFile(path, file, options or ReadOptions())
        reader = next((reader for reader in READERS if reader.recognises(source)), None)
        if reader is None:
            raise InputError(f"{path} {what_it_is(source)}")
        if source.options.trajectory and reader.open is not bart.open_scan:
            raise InputError(f"--trajectory is for BART files, and {path} is none")
        yield stack.enter_context(reader.open(source))


def read_noise(path: Path) -> NoiseScan:
    with open_scan(path, ReadOptions(is_noise=True)) as scan:
        noise = NoiseScan(scan.header)
        for readout in scan.readouts:
            if readout is not None and readout.has(NOISE):
                noise.add(readout)
    if not noise.readouts:
        raise InputError(f"{path} holds no readouts that are flagged as noise")
    return noise


def read_field_map(path: Path, settings: Settings) -> Array | list[Slab]:
    """An array in Hz from a `.npy` file, or the field map of a raw dual-echo scan."""
    if not _is_npy(path):
        with open_scan(path) as scan:
            marked = settings.updated({"field_map.keep": True}).field_map
            echoes = DualEcho(overruled(scan.header, settings.input), marked)
            for readout in scan.readouts:
                if readout is not None:
                    echoes.note(readout)
        if slabs := echoes.slabs():
            return slabs
        raise InputError(f"{path} holds no two Cartesian echoes to make a field map from")
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read a field map from {path}: {error}") from None
    if values.ndim not in (2, 3):
        raise InputError(f"the field map has shape {values.shape}, and must be ([z,] y, x)")
    limits.check("the number of voxels in the field map", values.size, limits.VOXELS)
    return checked_field_map(values, values.shape)


def _is_npy(path: Path) -> bool:
    magic = np.lib.format.MAGIC_PREFIX
    try:
        with path.open("rb") as file:
            return file.read(len(magic)) == magic
    except OSError as error:
        raise InputError(f"cannot read a field map from {path}: {error.strerror}") from None


def read_coil_maps(path: Path) -> Array:
    if is_cfl(path):
        return bart.read_coil_maps(path)
    try:
        maps = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read coil maps from {path}: {error}") from None
    if not isinstance(maps, np.ndarray) or maps.dtype.kind not in "fc" or maps.ndim not in (3, 4):
        raise InputError(f"{path} must hold one complex array (coil, [z,] y, x)")
    return maps
