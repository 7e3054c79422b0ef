"""The table of output formats."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from .completeness import State
from .dicom.folder import dicom_state
from .dicom.sink import dicom_sink
from .mrd.marks import hdf5_state, stream_state
from .mrd.sinks import hdf5_sink, stream_sink
from .nifti import nifti_sink, nifti_state
from .output import Destination, Sink


@dataclass(frozen=True)
class Writer:
    suffix: str  # of the files that it writes into a folder
    # The bytes are the scan's whole ISMRMRD header. No file is kept if the `with` block raises.
    open: Callable[[Destination, bytes], AbstractContextManager[Sink]]
    state: Callable[[Path], State]  # from the mark of `Destination.completeness`; it never raises
    # An output with one of these endings, in any case, has this format, and no other.
    claims: tuple[str, ...] = ()
    true_values_only: bool = False  # `output.format=scanner` does not apply
    makes_folder: bool = False  # each input's output is a folder, not a file


WRITERS = {
    "h5": Writer(".h5", hdf5_sink, hdf5_state, claims=(".h5", ".hdf5", ".hdf")),
    "nifti": Writer(
        ".nii.gz", nifti_sink, nifti_state, claims=(".nii", ".nii.gz"), true_values_only=True
    ),
    "stream": Writer(".mrd", stream_sink, stream_state),
    "dicom": Writer("", dicom_sink, dicom_state, true_values_only=True, makes_folder=True),
}
