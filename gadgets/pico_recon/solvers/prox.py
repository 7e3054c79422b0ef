"""The proximal operator of a prior that sums the moduli of linear coefficients Dx.

    prox(z) = z - Dᴴp,    with a dual variable p whose every element lies in a disc, |p| ≤ radius

Only the projection onto those discs is not linear. A prox is handed that projection, so that the
same code gives its derivative. Duals are real, (band, batch, 2, component, z, y, x): with the real
and the imaginary parts apart, the arithmetic is twice as fast.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from ..base.compiled import takes_compiled_form

Projection = Callable[[Tensor, Tensor], object]  # of duals, in place, onto discs of those radii


class Prox(Protocol):
    """For images (batch, component, z, y, x). It acts on each component by itself."""

    projections: int  # in each call
    denoising_weight: float  # the λ that takes white noise of variance 1 out of an image, or 0

    def zero_duals(self, batch: int) -> Tensor:
        """What the first of a series of calls starts from."""

    def __call__(self, target: Tensor, duals: Tensor, project: Projection) -> Tensor:
        """It changes the `duals`, and may go on from them in the next call."""

    def transposed(self, change: Tensor, duals: Tensor, project: Projection) -> Tensor:
        """The transpose of a call whose `project` is linear. It projects in the reverse order."""


# It takes the image's support (component, z, y, x), and the prior's weight times the step.
Prior = Callable[[Tensor, float], Prox]


def onto_discs(duals: Tensor, radii: Tensor) -> Tensor:
    """The `Projection` itself."""
    return duals.mul_(_inverse_length(duals).mul_(radii).clamp_max_(1))


def onto_discs_derivative(changes: Tensor, radii: Tensor, point: Tensor) -> Tensor:
    """In place, the derivative of `onto_discs` at the duals `point`. It is symmetric.

    Inside the disc it is 1, so it is finite where the image is flat. Outside, only the
    tangential part of a change passes, and shrinks as the point does.
    """
    inverse_length = _inverse_length(point)
    shrinkage = inverse_length * radii
    outward = point * (inverse_length * (shrinkage < 1))
    changes.addcmul_(outward, _dot(outward, changes), value=-1)
    return changes.mul_(shrinkage.clamp_max_(1))


def apart(images: Tensor) -> Tensor:
    """The real and the imaginary parts, (batch, 2, component, z, y, x)."""
    return torch.stack([images.real, images.imag], dim=1)


def joined(parts: Tensor) -> Tensor:
    return torch.complex(parts[:, 0], parts[:, 1])


def can_be_compiled(prox: Prox, target: Tensor, duals: Tensor, project: Projection) -> bool:
    """A compiled prox has `onto_discs` built in."""
    values = prox.projections * duals[:, 0].numel()
    return project is onto_discs and takes_compiled_form(target, values)


class FlatArrays(NamedTuple):
    """What a compiled prox works on."""

    targets: Array  # complex (batch, voxel)
    duals: Array  # (band, batch, 2, voxel), in the memory of the tensor
    work: Array  # room for the two parts of one image, (2, voxel)
    results: Array  # like the targets


def flat_arrays(target: Tensor, duals: Tensor) -> FlatArrays:
    targets = target.contiguous().flatten(1).numpy()
    work = np.empty((2, targets.shape[1]), np.float32)
    return FlatArrays(
        targets, duals.view(*duals.shape[:3], -1).numpy(), work, np.empty_like(targets)
    )


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Re(conj(first) · second), for duals."""
    return (first[:, :, :1] * second[:, :, :1]).addcmul_(first[:, :, 1:], second[:, :, 1:])


def _inverse_length(duals: Tensor) -> Tensor:
    return _dot(duals, duals).clamp_min_(torch.finfo().tiny).rsqrt_()
