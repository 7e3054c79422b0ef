"""EPI with a field map, if each line has one time: every image column is a problem of its own.

    M = (SᴴS) ∘ (Eᴴ W E),    E_jk = exp(-2πi (k_j·r_k + f_k t_j)) / √voxels of the column

j counts the lines and k the voxels of a column. These blocks are exact, with no time segments.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from ..solvers.blocks import Coupling
from .cartesian import CartesianSampling


@dataclass(frozen=True)
class DistortedColumns:
    """`Blocks`. Lines and voxels are both counted over (z, y)."""

    field_map: Tensor  # (voxel of the image,) in Hz
    sampling: CartesianSampling
    times: Array  # (sample,)

    @staticmethod
    def fits(sampling: CartesianSampling, times: Array) -> bool:
        return (
            sampling.mask.shape[2] == 1
            and not np.ptp(times.reshape(-1, sampling.shape[2]), 1).any()
        )

    @property
    def voxels(self) -> Tensor:
        shape = self.sampling.shape
        return torch.arange(math.prod(shape), device=self.field_map.device).view(-1, shape[2]).T

    def coupling(self) -> Coupling:
        return self._coupling(self.sampling.coverage.weights.ravel())

    def noise_coupling(self) -> Coupling:
        return self._coupling(self._mean_by_line(self.sampling.variance))

    def signal_coupling(self) -> Coupling:
        return self._coupling(self._mean_by_line(self.sampling.variance > 0))

    def _mean_by_line(self, values: Array) -> Array:
        """From (sample,) to all the lines of the grid."""
        means = np.zeros(self.sampling.mask.size)
        by_line = values.reshape(-1, self.sampling.shape[2])
        means[self.sampling.mask.ravel()] = by_line.mean(axis=1, dtype=float)
        return means

    def _coupling(self, weights: Array) -> Coupling:
        shape = np.array(self.sampling.shape[:2])
        places = np.indices(self.sampling.shape[:2]).reshape(2, -1).T - shape // 2
        used = weights > 0
        times = self.times[self.sampling.nearest_sample[..., 0]].ravel()[used]
        fourier, times_there, roots = (
            torch.from_numpy(values.astype(np.float64)).to(self.field_map.device)
            for values in (
                places[used] / shape @ places.T,
                times,
                np.sqrt(weights[used] / len(places)),
            )
        )

        def between(voxels: Tensor, members: Tensor) -> Tensor:
            cycles = fourier[:, members] + times_there[:, None] * self.field_map[voxels][:, None]
            encoding = torch.polar(roots[:, None].expand_as(cycles), -2 * math.pi * cycles)
            return encoding.mH @ encoding

        return between
