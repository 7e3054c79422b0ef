"""Where a frame's voxels lie in an array that has an affine."""

import numpy as np

from ..base.arrays import Array
from ..encoding.frame import Frame
from ..formats.arrays.on_grid import GridArray
from ..formats.output import FrameLabel
from ..scan.field_map.slabs import Grid

_SAME_VOXEL = 0.05  # voxels; editors store an affine in float32
LPS_TO_RAS = np.array([-1, -1, 1])


def grid_of(label: FrameLabel, frame: Frame) -> Grid:
    """That on which the frame is solved."""
    voxel = tuple(fov / n for fov, n in zip(label.fov, frame.image_shape, strict=True))
    return Grid(label.placement, frame.kspace.sampling.shape, voxel)


def part_on(grid: Grid, given: GridArray) -> Array | None:
    """The values (..., z, y, x) at the voxels of `grid`, or None unless the array has them all.

    Its axes may have any order and direction.
    """
    assert given.affine is not None
    to_voxels = np.linalg.inv(given.affine)
    ras = grid.positions() * LPS_TO_RAS
    indices = (ras @ to_voxels[:3, :3].T + to_voxels[:3, 3])[..., ::-1]
    nearest = indices.round()
    is_inside = ((nearest >= 0) & (nearest < given.shape[-3:])).all()
    if not (is_inside and np.abs(indices - nearest).max() < _SAME_VOXEL):
        return None
    z, y, x = np.moveaxis(nearest.astype(int), -1, 0)
    part: Array = given.values[..., z, y, x]
    return part


class SlicePlaces:
    """Some converters give all the slices one position, so that no affine can tell them apart."""

    def __init__(self) -> None:
        self._slice_at: dict[bytes, int] = {}

    def is_taken(self, grid: Grid, number: int) -> bool:
        """Whether an earlier slice than slice `number` lay on this grid."""
        place = np.append(grid.placement.position, grid.placement.axes).round(2) + 0.0
        return self._slice_at.setdefault(place.tobytes(), number) != number
