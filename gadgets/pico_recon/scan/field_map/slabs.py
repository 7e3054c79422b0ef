"""Field maps that lie somewhere in the patient, and their values on another grid."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from ...base.arrays import Array, Shape, centred_range
from ..placement import Placement

_WIDEST_SPACING = 3  # slice thicknesses: across a wider gap, the field is not interpolated
# Of the ellipse that fits in the image. The object is rarely in the corners, or at the very rim.
_LEAST_COVERED = 0.9
_ROUNDING = 1.01


@dataclass(frozen=True)
class Grid:
    placement: Placement
    shape: Shape  # (z, y, x)
    voxel: tuple[float, ...]  # mm, (z, y, x)

    def positions(self) -> Array:
        """Of the voxels in the patient, (z, y, x, 3) in mm."""
        offsets = [centred_range(n) * size for n, size in zip(self.shape, self.voxel, strict=True)]
        along = np.stack(np.meshgrid(*offsets, indexing="ij"), axis=-1)
        positions: Array = self.placement.position + along @ self.placement.axes[::-1]
        return positions

    def indices(self, positions: Array) -> Array:
        """The inverse of `positions`, in fractions of a voxel."""
        along = (positions - self.placement.position) @ self.placement.axes[::-1].T
        indices: Array = along / self.voxel + np.array(self.shape) // 2
        return indices


@dataclass(frozen=True)
class Slab:
    """One slice or one volume of a field map."""

    grid: Grid
    values: Array  # (z, y, x) in Hz


def resampled(slabs: list[Slab], target: Grid, image_shape: Shape) -> Array | None:
    """The field (z, y, x) on `target`, or None if the slabs do not cover its central image.

    It is linear within each slab, and between neighbouring slices.
    """
    positions = target.positions()
    total, weights = np.zeros((2, *target.shape))
    covered = np.zeros(target.shape, bool)
    for slab in slabs:
        indices = slab.grid.indices(positions)
        sides = np.array(slab.grid.shape)
        beyond = np.maximum(np.maximum(-indices, indices - (sides - 1)), 0)
        # In spacings of the slices, from the nearest slice or partition.
        distance = beyond[..., 0] / _spacing(slab, slabs)
        weight = np.maximum(1 - distance, 0)
        if weight.any():
            coordinates = np.moveaxis(indices, -1, 0)
            total += weight * map_coordinates(slab.values, coordinates, order=1, mode="nearest")
            weights += weight
            covered |= (distance <= _ROUNDING / 2) & (beyond[..., 1:] <= 1).all(axis=-1)
    y, x = np.ix_(*[centred_range(target.shape[axis]) / (image_shape[axis] / 2) for axis in (1, 2)])
    in_depth = np.abs(centred_range(target.shape[0])) <= image_shape[0] / 2
    if covered[in_depth][:, y**2 + x**2 <= 1].mean() < _LEAST_COVERED:
        return None
    return np.asarray(total / np.where(weights > 0, weights, 1), np.float32)


def _spacing(slab: Slab, slabs: list[Slab]) -> float:
    """From a slice to its nearest neighbour, in its thicknesses; 1 if it has none."""
    distances = [
        abs(slab.grid.indices(other.grid.placement.position)[0])
        for other in slabs
        if other is not slab and slab.grid.shape[0] == 1
    ]
    return float(min((d for d in distances if 1 <= d * _ROUNDING <= _WIDEST_SPACING), default=1))
