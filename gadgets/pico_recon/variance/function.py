"""Noise through any differentiable torch function f.

    Σ = J Jᵀ,    with J the Jacobian of f with respect to the noise, at a given point

This is the first-order covariance of the paper's section 2.2.5. It is exact if f is linear
(Eq. 21).
"""

import torch
from torch import Tensor

from ..base.arrays import inner
from ..base.errors import InputError
from ..base.lazy import lazy_property
from ..solvers.solution import Operator
from .interface import Domain, Propagation
from .jacobian import Jacobian
from .probes import Probes

# Between ⟨J Jᵀv, v⟩ and ⟨Jᵀv, Jᵀv⟩: above float32 rounding, and below what the fault gives.
_ADJOINT_TOLERANCE = 1e-2


class FunctionNoise:
    """The passage of noise through `function`.

    That takes noise of variance 1, shaped like `point`, to a complex64 image (z, y, x).
    """

    def __init__(self, function: Operator, point: Tensor) -> None:
        self._function = function
        self._point = point
        with torch.no_grad():
            self.image = function(point)

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        return self.jacobian.forward(self.jacobian.transposed(probes))

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        return self.jacobian.forward(noise)

    @torch.no_grad()
    def replicas(self, noise: Tensor, accuracy: float) -> Tensor:
        return torch.stack([self._function(self._point + item) - self.image for item in noise])

    def propagation(self, domain: Domain) -> Propagation:
        return Propagation(domain, False, self.replicas, self.tangents, self.covariance)

    @lazy_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self._function, self._point)


def check_differentiable(model: FunctionNoise, noise: Tensor) -> None:
    tangent = model.tangents(noise, 0)
    if not tangent.isfinite().all():
        raise InputError("the function's Jacobian is not finite; try the estimator pmr")
    # If torch can differentiate a step only once, that step is missing from J but present in Jᵀ.
    # The two are then not each other's transpose, which this tests.
    probe = Probes(1, noise.device).draw("gaussian", 1, tangent.shape[1:])
    probe /= float(tangent.abs().max()) or 1
    transposed = model.jacobian.transposed(probe)
    found, expected = inner(model.tangents(transposed, 0), probe), inner(transposed, transposed)
    if not abs(found - expected) <= _ADJOINT_TOLERANCE * expected:
        raise InputError("torch cannot differentiate the function twice; try the estimator pmr")
