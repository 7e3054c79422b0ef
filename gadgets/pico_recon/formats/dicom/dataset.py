"""DICOM files through pydicom, which is slow to import."""

import io
import json
from pathlib import Path

from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.filereader import dcmread, read_file_meta_info
from pydicom.uid import UID, ExplicitVRLittleEndian, MRImageStorage

from .scan_tags import Tags
from .uids import IMPLEMENTATION

# A private block, whose one element holds the PICO attributes as JSON.
_CREATOR_TAG, _ATTRIBUTES_TAG = 0x0077_0010, 0x0077_1001


def encode(tags: Tags, meta: str) -> bytes:
    dataset = Dataset()
    dataset.SOPClassUID = MRImageStorage
    for keyword, value in tags.items():
        setattr(dataset, keyword, value)
    # Not `private_block`, whose reference cycle would keep the pixels in memory.
    dataset.add_new(_CREATOR_TAG, "LO", "PICO-RECON")
    dataset.add_new(_ATTRIBUTES_TAG, "UT", meta)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.file_meta.ImplementationClassUID = UID(IMPLEMENTATION)
    dataset.file_meta.ImplementationVersionName = "pico-recon"
    file = io.BytesIO()
    dataset.save_as(file, enforce_file_format=True)
    return file.getvalue()


def attributes_of(path: Path) -> dict[str, object] | None:
    """The PICO attributes of a file of ours, or None if it is damaged."""
    try:
        return dict(json.loads(dcmread(path, stop_before_pixels=True)[_ATTRIBUTES_TAG].value))
    except Exception:  # pydicom raises many types
        return None


def was_written_by_us(path: Path) -> bool:
    try:
        return bool(read_file_meta_info(path).get("ImplementationClassUID") == IMPLEMENTATION)
    except Exception:  # pydicom raises many types for what is not DICOM
        return False
