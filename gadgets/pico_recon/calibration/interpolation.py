"""Coil maps of unit norm, from one grid to a finer one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from ..base.compute import Compute
from .waves import vector_length

# A shorter mean of two unit vectors shows that they are over 35° apart, so that the maps jump.
_SHORTEST_SMOOTH = 0.95


@dataclass(frozen=True)
class SampledMaps:
    positions: list[Array]  # along z, y and x, in fields of view of the calibration data
    vectors: Tensor  # (z, y, x, coil), of unit norm


def interpolated_values(values: Tensor, known: list[Array], positions: list[Array]) -> Tensor:
    """Real `values` (z, y, x), from the points `known` along each axis to `positions`."""
    for points, wanted in zip(known, positions, strict=True):
        values = _Neighbours.of(wanted, points, values.device).blended(values).movedim(0, -1)
    return values.contiguous()


def interpolated_maps(known: SampledMaps, positions: list[Array], compute: Compute) -> Tensor:
    """The maps (coil, z, y, x) at `positions`."""
    shape, coils = tuple(len(p) for p in positions), known.vectors.shape[-1]
    maps = known.vectors.new_empty((coils, *shape))
    interpolator = Interpolator(known, positions, _SHORTEST_SMOOTH)
    row_groups = compute.groups(shape[1], maps[:, 0, 0].nbytes)

    def fill_plane(z: int) -> None:
        vectors_of = interpolator.plane(z)

        def fill(rows: slice) -> None:
            maps[:, z, rows] = vectors_of(rows).permute(2, 0, 1)

        list(compute.map(fill, row_groups))

    list(compute.map(fill_plane, range(shape[0])))
    return maps


class Interpolator:
    """Unit vectors at `positions`, by linear interpolation between the `known` ones.

    Where the result would be shorter than `shortest`, the nearest known vector is taken.
    """

    def __init__(self, known: SampledMaps, positions: list[Array], shortest: float) -> None:
        self._vectors = known.vectors
        self._shortest = shortest
        self._axes = [
            _Neighbours.of(wanted, points, known.vectors.device)
            for wanted, points in zip(positions, known.positions, strict=True)
        ]

    def plane(self, z: int) -> Callable[[slice], Tensor]:
        """A function that gives some rows (y, x, coil) of that plane."""
        along_z, along_y, along_x = self._axes
        plane = along_z.blended(torch.view_as_real(self._vectors), slice(z, z + 1))[0]
        known_rows = along_x.blended(plane.transpose(0, 1)).transpose(0, 1).contiguous()
        nearest = self._vectors[along_z.nearest[z : z + 1]][0][:, along_x.nearest]

        def vectors_of(rows: slice) -> Tensor:
            vectors = torch.view_as_complex(along_y.blended(known_rows, rows))
            length = vector_length(vectors)
            torch.view_as_real(vectors).div_(length[..., None])
            is_usable = length > self._shortest
            return torch.where(is_usable, vectors, nearest.index_select(0, along_y.nearest[rows]))

        return vectors_of


@dataclass(frozen=True)
class _Neighbours:
    """For each wanted point along one axis, the indices of the known points beside it."""

    below: Tensor
    above: Tensor
    nearest: Tensor
    share_of_above: Tensor

    @staticmethod
    def of(wanted: Array, known: Array, device: torch.device) -> "_Neighbours":
        index = np.interp(wanted, known, np.arange(len(known)))
        place = torch.from_numpy(index).to(device, torch.float32)
        return _Neighbours(
            place.floor().long(), place.ceil().long(), place.round().long(), place.frac()
        )

    def blended(self, values: Tensor, points: slice = slice(None)) -> Tensor:
        """Real `values` (known, ...) at some of the wanted `points`."""
        share = self.share_of_above[points].view(-1, *[1] * (values.ndim - 1))
        below = values.index_select(0, self.below[points])
        return below.lerp_(values.index_select(0, self.above[points]), share)
