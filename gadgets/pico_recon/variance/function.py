"""Noise through any differentiable torch function f.

    Σ = J Jᵀ,    with J the Jacobian of f with respect to the noise, at a given point

This is the first-order covariance of the paper's section 2.2.5. It is exact if f is linear
(Eq. 21). Where it does not hold, replicas of f take its place.
"""

import dataclasses
import math

import torch
from torch import Tensor

from ..base.arrays import inner, power
from ..base.errors import InputError
from ..base.lazy import lazy_property
from ..solvers.solution import Operator
from .interface import Domain, Propagation
from .jacobian import Jacobian
from .probes import Probes

# Between ⟨J Jᵀv, v⟩ and ⟨Jᵀv, Jᵀv⟩: above float32 rounding, and below what the fault gives.
_ADJOINT_TOLERANCE = 1e-2
# Of the change that noise makes. The terms of higher order then change the map by about 1%.
NEARLY_LINEAR = 0.1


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

    def by_repeats(self, domain: Domain) -> Propagation:
        """Its default map comes from replicas, whose error counts that the data hold noise too."""
        about_data = _AboutPoint(self._function, self._point)
        return Propagation(
            domain, False, self.replicas, repeats=lambda pilot: about_data, may_be_phase=True
        )

    def nonlinearity(self, noise: Tensor) -> float:
        """‖replicas - tangents‖ / ‖tangents‖ for a few draws, with each voxel weighted by its SNR.

        Without the weights, the background of any magnitude or phase image would decide.
        """
        tangents = self.tangents(noise, 0)
        excess, variance = (
            power(change).double().mean(0)
            for change in (self.replicas(noise, 0) - tangents, tangents)
        )
        weights = torch.where(variance > 0, power(self.image).double() / variance, 0)
        relative = torch.where(variance > 0, excess / variance, 0).flatten()
        # The median, since a voxel beside a threshold has any excess.
        order = relative.argsort()
        shares = weights.flatten()[order].cumsum(0)
        return math.sqrt(relative[order[torch.searchsorted(shares, shares[-1] / 2)]])

    @lazy_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self._function, self._point)


@dataclasses.dataclass(frozen=True)
class _AboutPoint:
    """`Repeats` whose variance is E|δx|². With no encoding, the centre is the measured data."""

    function: Operator
    point: Tensor
    corrects_level = False

    @torch.no_grad()
    def magnitudes(self, noise: Tensor) -> Tensor:
        return torch.stack([self.function(self.point + item) for item in noise]) / math.sqrt(2)

    def of_replica(self, noise: Tensor) -> "_AboutPoint":
        return _AboutPoint(self.function, self.point + noise[0])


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
