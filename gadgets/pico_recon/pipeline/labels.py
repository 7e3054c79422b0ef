"""The user's labels of regions, on each frame's image grid."""

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.frame import Frame
from ..formats.labels import Labels
from ..scan.field_map.slabs import Grid
from ..scan.header import Limit
from .planes import plane_for

_SAME_VOXEL = 0.05  # voxels; editors store an affine in float32


def labels_for(given: Labels, frame: Frame, grid: Grid, slices: Limit | None) -> Array:
    """(z, y, x). `grid` is that of the frame's image, and `slices` the header's limit.

    Labels with an affine are taken by their place in the patient, since a viewer may store them in
    another order than the image's.
    """
    if given.affine is None:
        values = plane_for(given.values, frame, slices, "the array of labels")
        return np.array(values, np.int64)
    ras = grid.positions() * [-1, -1, 1]
    to_voxels = np.linalg.inv(given.affine)
    indices = (ras @ to_voxels[:3, :3].T + to_voxels[:3, 3])[..., ::-1]
    nearest = indices.round().astype(int)
    is_inside = ((nearest >= 0) & (nearest < given.values.shape)).all()
    if not (is_inside and np.abs(indices - nearest).max() < _SAME_VOXEL):
        raise InputError(
            f"the labels, of shape {given.values.shape[::-1]}, do not lie on the image's grid of "
            f"{frame.image_shape[::-1]} in the patient; draw them on this scan's NIfTI output"
        )
    return np.array(given.values[tuple(np.moveaxis(nearest, -1, 0))], np.int64)
