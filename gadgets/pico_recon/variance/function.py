"""Noise through any differentiable torch function f.

    Σ = J Jᵀ,    with J the Jacobian of f with respect to the noise, at a given point

This is the first-order covariance of the paper's section 2.2.5. It is exact if f is linear
(Eq. 21).
"""

import torch
from torch import Tensor

from ..base.lazy import lazy_property
from ..solvers.solution import Operator
from .interface import Domain, Propagation
from .jacobian import Jacobian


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
