"""The proximal operator of total variation, the penalty of the paper's section 3.2.3.

    prox(z) = argmin ½‖x - z‖² + λ‖∇x‖₁ = z - ∇ᴴp,    p = argmin ‖z - ∇ᴴp‖² over |p| ≤ λ

The dual variable p has one complex value for each voxel and axis. Inside this module the real and
the imaginary parts lie apart, on an axis of length 2, which makes the arithmetic twice as fast.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.arrays import SPACE

DUAL_STEPS = 4  # for each call; empirical. The time and the memory of the Jacobian grow with it

Projection = Callable[[Tensor], object]  # it changes the duals in place


class TotalVariationProx:
    """z ↦ argmin ½‖x - z‖² + λ‖∇x‖₁, for images (batch, component, z, y, x).

    ∇ takes circular differences between neighbours that both lie in `support`, and ‖·‖₁ sums
    their moduli. Each call takes a few projected gradient steps on the dual problem, from where
    the last call stopped, so it becomes exact as the outer iteration settles.

    Duals are real, (axis, batch, 2, component, z, y, x).
    """

    def __init__(self, support: Tensor, lambda_: float) -> None:
        self._axes = [axis for axis in SPACE if support.shape[axis] > 1]
        edges = torch.stack([support & support.roll(-1, axis) for axis in self._axes])
        self._bounds = lambda_ * edges[:, None, None]
        self._step = 0.45 / len(self._axes)  # stable below 2 / ‖∇‖² = 0.5 / axes

    def zero_duals(self, batch: int) -> Tensor:
        return self._bounds.new_zeros((len(self._axes), batch, 2, *self._bounds.shape[3:]))

    def __call__(self, target: Tensor, duals: Tensor, project: Projection) -> Tensor:
        """It updates the `duals`. `project` is `self.project`, or its derivative for a Jacobian."""
        parts = _apart(target)
        for _ in range(DUAL_STEPS):
            self._add_gradient(duals, self._add_divergence(parts.clone(), duals), self._step)
            project(duals)
        return _joined(self._add_divergence(parts, duals))

    def transposed(self, change: Tensor, duals: Tensor, project: Projection) -> Tensor:
        """The transpose of a call whose `project` is linear: its steps in reverse."""
        total = _apart(change)
        self._add_gradient(duals, total, -1)
        for _ in range(DUAL_STEPS):
            project(duals)
            divergence = self._add_divergence(torch.zeros_like(total), duals)
            total.sub_(divergence, alpha=self._step)
            self._add_gradient(duals, divergence, self._step)
        return _joined(total)

    def project(self, duals: Tensor) -> Tensor:
        """In place, each element onto the disc |dual| ≤ λ."""
        return duals.mul_(_inverse_length(duals).mul_(self._bounds).clamp_max_(1))

    def project_change(self, changes: Tensor, point: Tensor) -> Tensor:
        """In place, the derivative of `project` at the duals `point`. It is symmetric.

        Inside the disc it is 1, so it is finite where the image is flat. Outside, only the
        tangential part of a change passes, and shrinks as the point does.
        """
        inverse_length = _inverse_length(point)
        shrinkage = inverse_length * self._bounds
        outward = point * (inverse_length * (shrinkage < 1))
        changes.addcmul_(outward, _dot(outward, changes), value=-1)
        return changes.mul_(shrinkage.clamp_max_(1))

    def _add_gradient(self, duals: Tensor, parts: Tensor, factor: float) -> None:
        for axis, dual in zip(self._axes, duals, strict=True):
            dual.add_(parts.roll(-1, axis).sub_(parts), alpha=factor)

    def _add_divergence(self, parts: Tensor, duals: Tensor) -> Tensor:
        """In place. The divergence is -∇ᴴ."""
        for axis, dual in zip(self._axes, duals, strict=True):
            parts.add_(dual).sub_(dual.roll(1, axis))
        return parts


def _apart(images: Tensor) -> Tensor:
    return torch.stack([images.real, images.imag], dim=1)


def _joined(parts: Tensor) -> Tensor:
    return torch.complex(parts[:, 0], parts[:, 1])


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Re(conj(first) · second), for duals."""
    return (first[:, :, :1] * second[:, :, :1]).addcmul_(first[:, :, 1:], second[:, :, 1:])


def _inverse_length(duals: Tensor) -> Tensor:
    return _dot(duals, duals).clamp_min_(torch.finfo().tiny).rsqrt_()
