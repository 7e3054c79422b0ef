"""Advice on a file that no reader takes: what it seems to be, and how to convert it."""

import struct

import h5py

from .input_file import InputFile, open_hdf5

_MRD_2 = "is MRD v2; convert it to ISMRMRD with mrd_to_ismrmrd"
_MOST_MEASUREMENTS = 64  # in the table at the start of a Siemens file from VD on


def what_it_is(source: InputFile) -> str:
    """The rest of a sentence that begins with the file's name."""
    if not source.start:
        return "is empty"
    if source.is_hdf5:
        with open_hdf5(source.path) as file:
            return _foreign_hdf5(file)
    if source.start.startswith((b"yardl", b'{"yardl')):
        return _MRD_2
    marker, measurements = struct.unpack("<II", source.start.ljust(8, b"\xff"))
    has_siemens_table = marker == 0 and 1 <= measurements <= _MOST_MEASUREMENTS
    if has_siemens_table or source.path.suffix.lower() == ".dat":
        return "looks like a Siemens .dat file; convert it with siemens_to_ismrmrd"
    if source.path.suffix == ".7":
        return "looks like a GE P-file; convert it with ge_to_ismrmrd"
    return "is neither an ISMRMRD HDF5 file nor an MRD stream"


def _foreign_hdf5(file: h5py.File) -> str:
    groups = {name: item for name, item in file.items() if isinstance(item, h5py.Group)}
    if any(name.startswith("image") for group in groups.values() for name in group):
        return "holds images, not raw data; give the file with the acquisitions"
    if "Data" in groups or "Header" in groups:
        return "looks like a GE ScanArchive; convert it with ge_to_ismrmrd"
    if any("$yardl_schema" in group for group in groups.values()):
        return _MRD_2
    return "is HDF5, but holds no ISMRMRD acquisitions"
