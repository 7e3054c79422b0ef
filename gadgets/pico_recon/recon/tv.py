"""The prior of total variation, as in the paper's section 3.2.3.

    prox(z) = argmin ½‖x - z‖² + λ‖∇x‖₁ = z - ∇ᴴp,    p = argmin ‖z - ∇ᴴp‖² over |p| ≤ λ

The dual variable p has one complex value for each voxel and axis.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE
from ..solvers.prox import Projection, apart, can_be_compiled, flat_arrays, joined
from .compressed_sensing.neighbours import neighbour_runs
from .compressed_sensing.solver import compressed_sensing

# Empirical: with this λ, a real brain at R = 4 is as close to the truth as BART's best image.
_DEFAULT_LAMBDA = 0.002


class TotalVariationProx:
    """A `Prox`.

    ∇ takes circular differences between neighbours that both lie in `support`, and ‖·‖₁ sums
    their moduli. Each call takes a few projected gradient steps on the dual problem, from where
    the last call stopped, so it becomes exact as the outer iteration settles.
    """

    projections = 4  # empirical. The time and the memory of the Jacobian grow with it
    denoising_weight = 0.0  # its replicas are centred by the image as it is

    def __init__(self, support: Tensor, lambda_: float) -> None:
        self._axes = [axis for axis in SPACE if support.shape[axis] > 1]
        edges = torch.stack([support & support.roll(-1, axis) for axis in self._axes])
        self._radii = lambda_ * edges[:, None, None]
        self._step = 0.45 / len(self._axes)  # stable below 2 / ‖∇‖² = 0.5 / axes
        self._runs = neighbour_runs(support.shape, [(axis, 1) for axis in self._axes])

    def zero_duals(self, batch: int) -> Tensor:
        return self._radii.new_zeros((len(self._axes), batch, 2, *self._radii.shape[3:]))

    def __call__(self, target: Tensor, duals: Tensor, project: Projection) -> Tensor:
        if can_be_compiled(self, target, duals, project):
            return self._compiled(target, duals)
        parts = apart(target)
        for _ in range(self.projections):
            self._add_gradient(duals, self._add_divergence(parts.clone(), duals), self._step)
            project(duals, self._radii)
        return joined(self._add_divergence(parts, duals))

    def transposed(self, change: Tensor, duals: Tensor, project: Projection) -> Tensor:
        total = apart(change)
        self._add_gradient(duals, total, -1)
        for _ in range(self.projections):
            project(duals, self._radii)
            divergence = self._add_divergence(torch.zeros_like(total), duals)
            total.sub_(divergence, alpha=self._step)
            self._add_gradient(duals, divergence, self._step)
        return joined(total)

    def _compiled(self, target: Tensor, duals: Tensor) -> Tensor:
        from .compressed_sensing import compiled_priors

        radii, step = self._radii.flatten(1).numpy(), np.float32(self._step)
        arrays = flat_arrays(target, duals)
        compiled_priors.total_variation(*arrays, radii, self._runs, step, self.projections)
        return torch.from_numpy(arrays.results).view(target.shape)

    def _add_gradient(self, duals: Tensor, parts: Tensor, factor: float) -> None:
        for axis, dual in zip(self._axes, duals, strict=True):
            dual.add_(parts.roll(-1, axis).sub_(parts), alpha=factor)

    def _add_divergence(self, parts: Tensor, duals: Tensor) -> Tensor:
        """In place. The divergence is -∇ᴴ."""
        for axis, dual in zip(self._axes, duals, strict=True):
            parts.add_(dual).sub_(dual.roll(1, axis))
        return parts


total_variation = compressed_sensing(TotalVariationProx, _DEFAULT_LAMBDA)
