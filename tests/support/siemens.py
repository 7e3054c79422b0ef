"""Simulated scans as a Siemens scanner and siemens_to_ismrmrd write them."""

import nibabel
import numpy as np
from scipy.ndimage import map_coordinates

from support.cases import changed


def as_siemens(scan, vendor="SIEMENS"):
    scan = changed(scan)
    scan.header.acquisitionSystemInformation.systemVendor = vendor
    return scan


def facing(scan, read, phase, normal):
    """A copy with these directions in the patient."""
    scan = changed(scan)
    for readout in scan.acquisitions:
        readout.read_dir[:], readout.phase_dir[:], readout.slice_dir[:] = read, phase, normal
    return scan


def positions(image, indices):
    """LPS in mm of voxels (..., x y z), from an ISMRMRD image's header."""
    matrix = np.array(image.data.shape[:0:-1])
    axes = np.array([image.read_dir, image.phase_dir, image.slice_dir])
    return np.array(image.position) + (indices - matrix // 2) * image.field_of_view / matrix @ axes


def voxel_positions(image):
    """(z, y, x, 3)."""
    return positions(image, np.stack(np.indices(image.data.shape[1:])[::-1], axis=-1))


def likeness_to_the_scanner(shared, image):
    own = nibabel.load(shared / "siemens/sagittal_scanner.nii")
    places = voxel_positions(image).reshape(-1, 3) * [-1, -1, 1]
    indices = nibabel.affines.apply_affine(np.linalg.inv(own.affine), places)
    assert np.abs(indices[:, 2]).max() < 0.1
    theirs = map_coordinates(own.get_fdata().squeeze(), indices.T[:2], order=1, mode="nearest")
    return np.corrcoef(image.data.ravel(), theirs)[0, 1]
