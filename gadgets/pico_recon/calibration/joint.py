"""Coil images from an undersampled centre of k-space, by fitting an image and smooth coils at once.

This is nonlinear inversion (Uecker et al., Magn Reson Med 2008), on a small grid.
"""

import torch
from torch import Tensor

from ..base.arrays import SPACE
from ..solvers.cg import conjugate_gradients
from ..solvers.solution import Operator

_SMOOTHNESS = 0.06  # the Gaussian width of a coil's detail, as a share of the field of view
_NEWTON_STEPS = 8
_DAMPING_RATIO = 1 / 3
_DATA_NORM = 100.0


def joint_fit(normal: Operator, rhs: Tensor) -> Tensor:
    """ρ · Ku (coil, z, y, x) that solves normal(ρ · Ku) = rhs, for a smoother K."""
    scale = _DATA_NORM / float(rhs.abs().max()) / float((rhs / rhs.abs().max()).norm())
    kernels = {axis: _kernel(rhs.shape[axis]).to(rhs) for axis in SPACE if rhs.shape[axis] > 1}

    def smooth(coils: Tensor, adjoint: bool = False) -> Tensor:
        for axis, kernel in kernels.items():
            coils = (coils.movedim(axis, -1) @ (kernel if adjoint else kernel.T)).movedim(-1, axis)
        return coils

    def newton_step(unknowns: Tensor, damping: float) -> Tensor:
        image, coils = unknowns[:1], smooth(unknowns[1:])

        def adjoint(residual: Tensor) -> Tensor:
            by_image = (coils.conj() * residual).sum(0, keepdim=True)
            return torch.cat([by_image, smooth(image.conj() * residual, adjoint=True)])

        def system(step: Tensor) -> Tensor:
            change = step[0, :1] * coils + image * smooth(step[0, 1:])
            return adjoint(normal(change))[None] + damping * step

        gradient = adjoint(scale * rhs - normal(image * coils)) + damping * (start - unknowns)
        unscaled = gradient.real.new_ones(())
        return conjugate_gradients(system, gradient[None], unscaled, 0.05, 30).images[0]

    start = torch.cat([torch.ones_like(rhs[:1]), torch.zeros_like(rhs)])
    unknowns = start
    for step in range(_NEWTON_STEPS):
        unknowns = unknowns + newton_step(unknowns, _DAMPING_RATIO**step)
    return unknowns[:1] * smooth(unknowns[1:]) / scale


def _kernel(size: int) -> Tensor:
    position = torch.arange(size, device="cpu") / size
    kernel = torch.exp(-0.5 * ((position[:, None] - position) / _SMOOTHNESS).clamp(-8, 8) ** 2)
    return kernel / kernel.sum(1, keepdim=True)
