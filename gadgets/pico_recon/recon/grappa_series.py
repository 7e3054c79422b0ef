"""Quadratic forms in the coils' weights p, whose matrix is a short Fourier series in z and y.

    form(r) = Σ_δ exp(2πi δ·r) · p(r) C_δ(x) p(r)ᴴ,    for whole steps δ = (δz, δy)

The sum over δz is the same all along y, so a voxel takes one product for each δy alone.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, centred_range


class Series:
    """C_δ sums some terms, each times its factor, whose `steps` (term, z y) are δ.

    `combination` (x, z, y, coil) gives the grid and the device.
    """

    def __init__(self, steps: Array, factors: Array, combination: Tensor) -> None:
        along_z, index_z = np.unique(steps[:, 0], return_inverse=True)
        along_y, index_y = np.unique(steps[:, 1], return_inverse=True)
        self._waves_z = _waves(combination.shape[1], along_z).to(combination)
        self._waves_y = _waves(combination.shape[2], along_y).to(combination)
        sums = np.zeros((len(along_z) * len(along_y), len(steps)))
        sums[index_z * len(along_y) + index_y, np.arange(len(steps))] = factors
        self._sums = torch.from_numpy(sums).to(combination.real)
        self.copies = len(along_y)  # of p, which `form` holds at once

    def form(self, p: Tensor, terms: Tensor) -> Tensor:
        """(x, z, y), for `p` (x, z, y, coil) and `terms` (x, term, coil, coil)."""
        nx, nz, _, coils = p.shape
        sums = self._sums @ torch.view_as_real(terms).flatten(2)
        coefficients = torch.view_as_complex(sums.view(nx, self._waves_z.shape[1], -1, 2))
        matrices = (self._waves_z @ coefficients).view(nx, nz, -1, coils)  # rows (δy, coil)
        turned = (p[..., None, :] * self._waves_y[..., None]).flatten(-2)
        return ((turned @ matrices) * p.conj()).sum(-1)


def _waves(size: int, steps: Array) -> Tensor:
    """(position, step)."""
    return torch.from_numpy(np.exp(2j * np.pi * np.outer(centred_range(size) / size, steps)))
