"""The table of input formats. A format is recognised by its content.

Files are read frame by frame, so memory follows the size of a frame and the coil maps that are
kept. Only a stream, or a file that is cut off, holds interleaved frames until they end.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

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
from .arrays.on_grid import GridArray, real_part
from .arrays.reader import is_array, open_array, size_of
from .arrays.stored import StoredArray
from .cfl import ECHO, CflFile, is_cfl
from .foreign import what_it_is
from .input_file import InputFile, ReadOptions
from .mrd import hdf5, stream
from .pulseq import scan as pulseq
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

CoilMaps = Array | GridArray  # (coil, [z,] y, x), as a `GridArray` if an affine places them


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
        if source.options.sequence and reader.open in (bart.open_scan, fastmri.open_scan):
            raise InputError(f"--sequence is for Siemens and ISMRMRD files, and {path} is neither")
        yield _with_its_sequence(stack.enter_context(reader.open(source)), source)


def _with_its_sequence(scan: Scan, source: InputFile) -> Scan:
    folder = None if str(source.path) == "-" else source.path.parent
    sequence = pulseq.sequence_for(scan.document, source.options.sequence, folder)
    if source.options.is_noise:
        return pulseq.as_noise(scan, sequence) if sequence else scan
    return pulseq.completed(scan, sequence, pulseq.FOR_A_FILE)


def read_noise(path: Path) -> NoiseScan:
    with open_scan(path, ReadOptions(is_noise=True)) as scan:
        noise = NoiseScan(scan.header)
        for readout in scan.readouts:
            if readout is not None and readout.has(NOISE):
                noise.add(readout)
    if not noise.readouts:
        raise InputError(f"{path} holds no readouts that are flagged as noise")
    return noise


def read_field_map(path: Path, settings: Settings) -> GridArray | list[Slab]:
    """An array in Hz, or the field map of a raw dual-echo scan."""
    what = "the field map"
    if _is_raw_scan(path, what):
        with open_scan(path) as scan:
            marked = settings.updated({"field_map.keep": True}).field_map
            echoes = DualEcho(overruled(scan.header, settings.input), marked)
            for readout in scan.readouts:
                if readout is not None:
                    echoes.note(readout)
        if slabs := echoes.slabs():
            return slabs
        raise InputError(f"{path} holds no two Cartesian echoes to make a field map from")
    stored = _measured(open_array(path, what), path)
    return GridArray.of(stored, lambda hz: checked_field_map(real_part(hz, what), hz.shape))


def _is_raw_scan(path: Path, what: str) -> bool:
    if is_array(path, what):
        return is_cfl(path) and CflFile.open(path).sizes[ECHO] > 1
    with path.open("rb") as file:
        source = InputFile(path, file, ReadOptions())
        return any(reader.recognises(source) for reader in READERS)


def read_coil_maps(path: Path, sets: int = 1) -> CoilMaps:
    stored = _measured(open_array(path, "the coil maps", has_coils=True, sets=sets), path)
    limits.check(
        "the number of channels in the coil maps", stored.shape[0] // sets, limits.CHANNELS
    )
    maps = stored.load()
    if maps.dtype.kind not in "fc":
        raise InputError(f"{path} must hold complex coil maps, not {maps.dtype}")
    return maps if stored.affine is None else GridArray(maps, stored.affine)


def _measured(stored: StoredArray, path: Path) -> StoredArray:
    """Unlike labels, measured values cannot be packed into almost nothing."""
    data = path.with_suffix(".cfl") if is_cfl(path) else path
    limits.check_stored(str(path), size_of(stored), data.stat().st_size)
    return stored
