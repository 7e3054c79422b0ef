"""The table of output formats."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from .dicom.folder import is_whole
from .dicom.sink import dicom_sink
from .mrd.sinks import hdf5_sink, stream_sink
from .nifti import nifti_sink
from .output import Destination, Sink


@dataclass(frozen=True)
class Writer:
    suffix: str  # of the files that it writes into a folder
    # The bytes are the scan's whole ISMRMRD header. No file is kept if the `with` block raises.
    open: Callable[[Destination, bytes], AbstractContextManager[Sink]]
    # An output with one of these endings has this format, and no other.
    claims: tuple[str, ...] = ()
    true_values_only: bool = False  # `output.format=scanner` does not apply
    is_whole: Callable[[Path], bool] = Path.is_file  # a file takes its name only once it is whole
    makes_folder: bool = False  # each input's output is a folder, not a file


WRITERS = {
    "h5": Writer(".h5", hdf5_sink),
    "nifti": Writer(".nii.gz", nifti_sink, claims=(".nii", ".nii.gz"), true_values_only=True),
    "stream": Writer(".mrd", stream_sink),
    "dicom": Writer("", dicom_sink, true_values_only=True, is_whole=is_whole, makes_folder=True),
}
