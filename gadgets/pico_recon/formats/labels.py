"""Labels of regions, from a `.npy` or a NIfTI file."""

import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.frame import checked_labels


@dataclass(frozen=True)
class Labels:
    values: Array  # ([z,] y, x): whole numbers, and 0 outside every region
    affine: Array | None = None  # from (x, y, z) to RAS in mm, if the file places them


def read_labels(path: Path) -> Labels:
    try:
        if path.name.lower().endswith((".nii", ".nii.gz")):
            return _from_nifti(path)
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read labels from {path}: {error}") from None
    if not isinstance(values, np.ndarray) or values.ndim not in (2, 3):
        raise InputError(f"{path} must hold one array of labels, ([z,] y, x)")
    limits.check("the number of voxels in the labels", values.size, limits.VOXELS)
    return Labels(checked_labels(values))


def _from_nifti(path: Path) -> Labels:
    import nibabel  # slow to import
    from nibabel.filebasedimages import ImageFileError
    from nibabel.spatialimages import HeaderDataError

    try:
        volume = nibabel.load(path)
    except (ImageFileError, HeaderDataError) as error:
        raise ValueError(error) from None
    assert isinstance(volume, nibabel.Nifti1Image)
    shape = (*volume.shape, 1, 1)
    if max(shape[3:], default=1) > 1:
        raise InputError(f"{path} has shape {volume.shape}; labels must be one volume")
    limits.check("the number of voxels in the labels", np.prod(shape, dtype=float), limits.VOXELS)
    values = np.asarray(volume.dataobj).reshape(shape[:3]).T
    # Viewers often store labels as floating-point numbers.
    if values.dtype.kind == "f" and (np.abs(values) < 2**31).all() and not (values % 1).any():
        values = values.astype(np.int64)
    has_a_place = volume.header["sform_code"] or volume.header["qform_code"]
    is_placed = has_a_place and not np.array_equal(volume.affine, np.eye(4))
    if is_placed and not abs(np.linalg.det(volume.affine)) > 0:
        raise InputError(f"{path} has an affine that spans no volume")
    return Labels(checked_labels(values), volume.affine if is_placed else None)
