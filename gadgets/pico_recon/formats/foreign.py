"""Advice on a file that no reader takes: what it seems to be, and how to convert it."""

import struct
from pathlib import Path

import h5py

from .input_file import InputFile, open_hdf5

_MRD_2 = "is MRD v2; convert it to ISMRMRD with mrd_to_ismrmrd"
_MOST_MEASUREMENTS = 64  # in the table at the start of a Siemens file from VD on
_UNPACK = "is a compressed file or an archive; unpack it first"
# The offset of a format's first fixed bytes, those bytes, and the advice.
_SIGNATURES = (
    (0, b"version https://git-lfs", "is a pointer of Git LFS; fetch its data with git lfs pull"),
    (0, b"\x1f\x8b", _UNPACK),
    (0, b"PK\x03\x04", _UNPACK),
    (257, b"ustar", _UNPACK),
    (128, b"DICM", "is DICOM, not raw data; export the raw data from the scanner"),
    (344, b"n+1\0", "is a NIfTI image, not raw data"),
    (0, b"\x93NUMPY", "is a NumPy array; pass such k-space to pico_recon.reconstruct in Python"),
)
_SIGNATURE_BYTES = max(offset + len(signature) for offset, signature, _ in _SIGNATURES)
# The same for files that are given in the place of an array.
_NAMES = (
    (0, b"version https://git-lfs", "a pointer of Git LFS"),
    (0, b"PK\x03\x04", "a zip archive, such as .npz"),
    (0, b"\x1f\x8b", "a gzip file that holds no NIfTI"),
    (0, b"\x89HDF", "plain HDF5"),
    (0, b"NRRD", "NRRD"),
    (0, b"ObjectType", "MetaImage"),
    (0, b"\x89PNG", "PNG"),
    (0, b"\xff\xd8\xff", "JPEG"),
    (0, b"II*\0", "TIFF"),
    (0, b"MM\0*", "TIFF"),
    (128, b"DICM", "DICOM"),
    (344, b"ni1\0", "the header of a NIfTI pair of .hdr and .img"),
)


def format_name(path: Path) -> str:
    """What a file is that holds no array that can be read."""
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    for offset, signature, name in _NAMES:
        if start[offset:].startswith(signature):
            return name
    if not start:
        return "empty"
    if path.suffix == ".cfl":
        return "a .cfl file without its .hdr"
    return f"a {path.suffix} file of an unknown format" if path.suffix else "of an unknown format"


def what_it_is(source: InputFile) -> str:
    """The rest of a sentence that begins with the file's name."""
    if not source.start:
        return "is empty"
    if source.is_hdf5:
        with open_hdf5(source.path) as file:
            return _foreign_hdf5(file)
    if source.start.startswith((b"yardl", b'{"yardl')):
        return _MRD_2
    start = _longer_start(source)
    for offset, signature, advice in _SIGNATURES:
        if start[offset:].startswith(signature):
            return advice
    if source.path.suffix == ".7":
        return "looks like a GE P-file; convert it with ge_to_ismrmrd"
    if _starts_like_siemens(start):
        if str(source.path) == "-" or not source.path.is_file():
            return "looks like a Siemens .dat file, which cannot come through a pipe; give its path"
        return "looks like a Siemens .dat file, but its start is truncated or damaged"
    if source.path.suffix.lower() == ".dat":
        return "is named .dat, but does not start as Siemens raw data do"
    return "is none of ISMRMRD, an MRD stream, Siemens .dat, fastMRI and BART"


def _longer_start(source: InputFile) -> bytes:
    start = b""
    while len(start) < _SIGNATURE_BYTES and (piece := source.read(_SIGNATURE_BYTES - len(start))):
        start += piece
    return start


def _starts_like_siemens(start: bytes) -> bool:
    """With a table of measurements, or in VB with the protocol's first buffer."""
    marker, measurements = struct.unpack("<II", start[:8].ljust(8, b"\xff"))
    has_table = marker == 0 and 1 <= measurements <= _MOST_MEASUREMENTS
    return has_table or start[8:].startswith(b"Config\0")


def _foreign_hdf5(file: h5py.File) -> str:
    groups = {name: item for name, item in file.items() if isinstance(item, h5py.Group)}
    if any(name.startswith("image") for group in groups.values() for name in group):
        return "holds images, not raw data; give the file with the acquisitions"
    if "Data" in groups or "Header" in groups:
        return "looks like a GE ScanArchive; convert it with ge_to_ismrmrd"
    if any("$yardl_schema" in group for group in groups.values()):
        return _MRD_2
    return "is HDF5, but holds no ISMRMRD acquisitions"
