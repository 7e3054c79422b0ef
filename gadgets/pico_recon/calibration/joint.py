"""Coil images from an undersampled centre of k-space, by fitting an image and smooth coils at once.

This is nonlinear inversion (Uecker et al., Magn Reson Med 2008), on a small grid. Let F be the
sampling, ρ the image, and K a Gaussian smoother that turns the unknowns u into coil maps. Each
Gauss-Newton step linearises and minimises

    ‖F(ρ · Ku) - y‖² + α ‖(ρ, u) - (1, 0)‖²,

and the damping α shrinks by a fixed ratio from step to step.
"""

import torch
from torch import Tensor

from ..base.arrays import SPACE
from ..solvers.cg import conjugate_gradients
from ..solvers.solution import Operator

# These values are empirical.
_SMOOTHNESS = 0.06  # the Gaussian width of a coil's detail, as a share of the field of view
_NEWTON_STEPS = 8
_DAMPING_RATIO = 1 / 3
_DATA_NORM = 100.0  # Fᴴy is scaled to this norm, so that α does not depend on the data's scale
_CG_TOLERANCE = 0.05  # loose, since the next Newton step corrects what is left
_CG_ITERATIONS = 30
_KERNEL_REACH = 8  # standard deviations; the tail is held at exp(-32) so that it cannot underflow


def joint_fit(normal: Operator, rhs: Tensor) -> Tensor:
    """Coil images ρ · Ku (coil, z, y, x). `normal` applies FᴴF to each coil, and `rhs` is Fᴴy."""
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
        solution = conjugate_gradients(
            system, gradient[None], unscaled, _CG_TOLERANCE, _CG_ITERATIONS
        )
        return solution.images[0]

    start = torch.cat([torch.ones_like(rhs[:1]), torch.zeros_like(rhs)])
    unknowns = start
    for step in range(_NEWTON_STEPS):
        unknowns = unknowns + newton_step(unknowns, _DAMPING_RATIO**step)
    return unknowns[:1] * smooth(unknowns[1:]) / scale


def _kernel(size: int) -> Tensor:
    """K along one axis: (size, size), with rows that sum to 1."""
    position = torch.arange(size, device="cpu") / size
    distance = (position[:, None] - position) / _SMOOTHNESS
    kernel = torch.exp(-0.5 * distance.clamp(-_KERNEL_REACH, _KERNEL_REACH) ** 2)
    return kernel / kernel.sum(1, keepdim=True)
