"""The derivative G = ∂x/∂rhs of a fixed number of FISTA's iterations from zero.

Only the projection in the prox is not linear. So G is the same iteration with each projection
replaced by its derivative, and Gᵀ is that iteration backwards. Both need only the points at which
the projections were taken. G is linear over the real numbers alone, hence Gᵀ and not Gᴴ.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from .fista import STEP, Fista
from .prox import Projection, Prox, onto_discs, onto_discs_derivative


def jacobian_bytes(prox: Prox, iterations: int) -> int:
    """The duals of one image, for each projection."""
    return prox.zero_duals(1).nbytes * prox.projections * iterations


class FistaJacobian:
    """G at `rhs`, a batch of one image. Its products take and give batches."""

    def __init__(self, fista: Fista, rhs: Tensor, iterations: int) -> None:
        self._fista = fista
        iterate, each = fista.at_zero(rhs), fista.prox.projections
        # One block: many small ones, among the temporaries, would fragment the heap.
        self._points = iterate.duals.new_empty((iterations * each, *iterate.duals.shape))
        places = iter(self._points)

        def record(duals: Tensor, radii: Tensor) -> None:
            next(places).copy_(duals)
            onto_discs(duals, radii)

        used = fista.solve(rhs, iterate, 0, iterations, record).iterations
        self._points, self._momenta = self._points[: used * each], iterate.momenta[:used]

    def forward(self, changes: Tensor) -> Tensor:
        prox, project = self._fista.prox, _derivatives_at(self._points)
        duals = prox.zero_duals(len(changes))
        images = extrapolated = torch.zeros_like(changes)
        for momentum in self._momenta:
            previous = images
            images = prox(self._fista.descend(extrapolated, changes), duals, project)
            extrapolated = images + momentum * (images - previous)
        return images

    def transposed(self, changes: Tensor) -> Tensor:
        """Each variable here is the cotangent of its namesake in `forward`."""
        prox, project = self._fista.prox, _derivatives_at(reversed(self._points.unbind()))
        duals = prox.zero_duals(len(changes))
        rhs, extrapolated = torch.zeros_like(changes), torch.zeros_like(changes)
        previous = changes
        for momentum in reversed(self._momenta):
            images = previous + (1 + momentum) * extrapolated
            previous = -momentum * extrapolated
            target = prox.transposed(images, duals, project)
            rhs += STEP * target
            extrapolated = target - STEP * self._fista.normal(target)
        return rhs


def _derivatives_at(points: Iterable[Tensor]) -> Projection:
    remaining = iter(points)
    return lambda changes, radii: onto_discs_derivative(changes, radii, next(remaining))
