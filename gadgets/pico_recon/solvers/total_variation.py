"""The proximal operator of total variation, the penalty of the paper's section 3.2.3.

    prox(z) = argmin ½‖x - z‖² + λ‖∇x‖₁ = z - ∇ᴴp,    p = argmin ‖z - ∇ᴴp‖² over |p| ≤ λ

The dual variable p has one complex value for each voxel and axis.
"""

import torch
from torch import Tensor

from ..base.arrays import SPACE, power
from .symmetric import with_jacobian

DUAL_STEPS = 4  # for each call; empirical. The time and the memory of the Jacobian grow with it


class TotalVariationProx:
    """z ↦ argmin ½‖x - z‖² + λ‖∇x‖₁, for one image (1, z, y, x).

    ∇ takes circular differences between neighbours that both lie in `support`, and ‖·‖₁ sums
    their moduli. Each call takes a few projected gradient steps on the dual problem, from where
    the last call stopped, so it becomes exact as the outer iteration settles.
    """

    def __init__(self, support: Tensor, lambda_: float) -> None:
        self._axes = [axis for axis in SPACE if support.shape[axis] > 1]
        self._bounds = [lambda_ * (support & support.roll(-1, axis)) for axis in self._axes]
        self._duals = [torch.zeros_like(b, dtype=torch.complex64) for b in self._bounds]
        self._step = 0.45 / len(self._axes)  # stable below 2 / ‖∇‖² = 0.5 / axes

    def __call__(self, target: Tensor) -> Tensor:
        for _ in range(DUAL_STEPS):
            image = self._primal(target)
            self._duals = [
                _project(dual.add(image.roll(-1, axis) - image, alpha=self._step), bound)
                for axis, dual, bound in zip(self._axes, self._duals, self._bounds, strict=True)
            ]
        return self._primal(target)

    def _primal(self, image: Tensor) -> Tensor:
        for axis, dual in zip(self._axes, self._duals, strict=True):
            image = image + dual - dual.roll(1, axis)
        return image


def _project(dual: Tensor, bound: Tensor) -> Tensor:
    """The projection of each element onto the disc |dual| ≤ bound.

    Its Jacobian is 1 inside the disc, so it is finite where the image is flat.
    """
    values = dual.detach()
    length = power(values).sqrt().clamp_min(torch.finfo().tiny)
    scale = (bound / length).clamp_max(1)
    if not dual.requires_grad:
        return values * scale
    # Outside the disc only the tangential part of a change δ passes: scale · (δ - u² conj δ) / 2,
    # with u = dual / |dual|.
    outside = scale < 1
    direct = torch.where(outside, scale / 2, 1)
    conjugate = (values * length.reciprocal()).square() * (-direct * outside)
    return with_jacobian(dual, values * scale, lambda d: (conjugate * d.conj()).addcmul_(d, direct))
