"""The L1-wavelet prior, with cycle spinning over every shift (Coifman and Donoho, 1995).

PyWavelets has no GPU and torchwavelets no volumes, and both are several times slower. Here

    prox(z) = the mean over all circular shifts of Hᴴ soft(Hz, λ) = z - Ψᴴ clip(Ψz)

H is the orthonormal Haar transform, and soft shrinks the moduli of its details by λ. The
undecimated transform Ψ holds all the shifts at once, and takes any matrix size. Since ΨᴴΨ = I, the
mean is the prox of a convex penalty. So FISTA converges, as it would not with random shifts.

The Jacobian of a first-order map takes 56 bytes for each voxel and iteration in 2D, and 120 in 3D.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE
from ..solvers.prox import Projection, apart, can_be_compiled, flat_arrays, joined
from .compressed_sensing.neighbours import neighbour_runs
from .compressed_sensing.solver import compressed_sensing

# Empirical: it gives the least error on an undersampled brain whose full scan has an SNR of 30.
# At an SNR of 10, 0.016 lowers that error from 16% to 11%.
_DEFAULT_LAMBDA = 0.003
_LEVELS = 2  # the data hold the coarser scales: a third level changes that error by under 1%


class WaveletProx:
    """A `Prox`, for images that are 0 outside `support`. No call depends on the one before.

    The duals hold the bands of Ψ as plain sums and differences: the details of each level, from
    fine to coarse, and last the approximation, which is not shrunk.
    """

    projections = 1
    denoising_weight = 1.0  # the standard deviation of that noise in each coefficient of H

    def __init__(self, support: Tensor, lambda_: float) -> None:
        self._support = support.float()
        self._axes = [axis for axis in SPACE if support.shape[axis] > 1]
        self._details = 2 ** len(self._axes) - 1  # the bands of one level
        gain = 2 ** (len(self._axes) / 2)  # of a level's sums and differences, over those of H
        radii = [lambda_ * gain ** (n + 1) for n in range(_LEVELS) for _ in range(self._details)]
        self._radii = self._support.new_tensor([*radii, 0]).view(-1, 1, 1, 1, 1, 1, 1)
        # The steps of `_split`, as tables for the compiled form.
        steps = [(level, n) for level in range(_LEVELS) for n in range(len(self._axes))]
        self._runs = neighbour_runs(support.shape, [(self._axes[n], 2**k) for k, n in steps])
        self._splits = np.array(
            [
                (band, band + 2**n, step)
                for step, (level, n) in enumerate(steps)
                for band in range(level * self._details, level * self._details + 2**n)
            ]
        )

    def zero_duals(self, batch: int) -> Tensor:
        return self._radii.new_zeros((len(self._radii), batch, 2, *self._support.shape))

    def __call__(self, target: Tensor, duals: Tensor, project: Projection) -> Tensor:
        if can_be_compiled(self, target, duals, project):
            return self._compiled(target, duals)
        parts = apart(target)
        torch.mul(parts, self._support, out=duals[0])
        for level in range(_LEVELS):
            self._split(duals[level * self._details :], 2**level)
        project(duals, self._radii)
        for level in reversed(range(_LEVELS)):
            self._merge(duals[level * self._details :], 2**level)
        return joined(parts.sub_(duals[0]).mul_(self._support))

    transposed = __call__  # the derivative of a prox is symmetric

    def _compiled(self, target: Tensor, duals: Tensor) -> Tensor:
        from .compressed_sensing import compiled_priors

        radii, support = self._radii.flatten().numpy(), self._support.flatten().numpy()
        arrays = flat_arrays(target, duals)
        compiled_priors.wavelet(*arrays, radii, self._runs, self._splits, support)
        return torch.from_numpy(arrays.results).view(target.shape)

    def _split(self, bands: Tensor, distance: int) -> None:
        """In place, from an image in the first band to its details and then its approximation."""
        for n, axis in enumerate(self._axes):
            differences, sums = bands[: 2 ** (n + 1)].chunk(2)
            neighbours = differences.roll(-distance, axis)
            torch.add(differences, neighbours, out=sums)
            differences.sub_(neighbours)

    def _merge(self, bands: Tensor, distance: int) -> None:
        """The inverse of `_split`, which is its adjoint over 4 for each axis."""
        for n, axis in reversed(list(enumerate(self._axes))):
            differences, sums = bands[: 2 ** (n + 1)].chunk(2)
            neighbours = (sums - differences).roll(distance, axis)
            differences.add_(sums).add_(neighbours)
        bands[0].div_(4 ** len(self._axes))


l1_wavelet = compressed_sensing(WaveletProx, _DEFAULT_LAMBDA)
