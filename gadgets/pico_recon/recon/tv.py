"""x = argmin ½‖W^½(Ax - b)‖² + λ'‖∇x‖₁, with M scaled to norm 1: compressed sensing."""

import math

import torch
from torch import Tensor

from ..encoding.operator import Encoding
from ..solvers.fista import fista
from ..solvers.solution import Solution
from ..solvers.total_variation import DUAL_STEPS, TotalVariationProx
from ..variance.jacobian import Jacobian

DEFAULT_WEIGHT = 0.002
_BRIGHTEST = 0.01  # the share of the support whose mean is the robust peak


class TotalVariation:
    """λ' = `weight` × a robust peak of the adjoint image."""

    def __init__(
        self, encoding: Encoding, weight: float, tolerance: float, max_iterations: int
    ) -> None:
        self.encoding = encoding
        self.weight = weight
        self.nbytes = 16 * encoding.sensitivity.nbytes
        self._tolerance = tolerance
        self._max_iterations = max_iterations

    def solve(self, rhs: Tensor) -> Solution:
        """For one adjoint image (1, z, y, x)."""
        return self._iterate(rhs, self._peak(rhs), self._tolerance, self._max_iterations)

    def repeat(self, rhs: Tensor, iterations: int) -> Tensor:
        """The image (z, y, x) of `solve`, with λ' and the number of iterations held fixed."""
        return self._iterate(rhs[None], self._peak(rhs.detach()), 0, iterations).images[0]

    def _peak(self, rhs: Tensor) -> float:
        count = math.ceil(_BRIGHTEST * int(self.encoding.support.sum()))
        return float(rhs.abs().flatten().topk(count).values.mean()) or 1.0

    def _iterate(self, rhs: Tensor, peak: float, tolerance: float, iterations: int) -> Solution:
        normal, norm = self.encoding.normal, self.encoding.norm
        prox = TotalVariationProx(self.encoding.support, self.weight)
        found = fista(lambda x: normal(x).div_(norm), rhs / peak, prox, tolerance, iterations)
        return Solution(found.images * (peak / norm), found.converged, found.iterations)


def jacobian_bytes(encoding: Encoding, iterations: int) -> int:
    axes = sum(size > 1 for size in encoding.support.shape)
    return 12 * encoding.support.numel() * axes * DUAL_STEPS * iterations


class TvNoise:
    """Σ = J Jᵀ at the measured data. With G = ∂x/∂(AᴴWb), that is G M₂ Gᵀ.

    `deviation` is the true σ, which replicas need. Without `differentiate`, only they work.
    """

    linear = False

    def __init__(
        self,
        method: TotalVariation,
        rhs: Tensor,
        solution: Solution,
        deviation: float,
        differentiate: bool,
    ) -> None:
        self.encoding = method.encoding
        self._method = method
        self._rhs = rhs
        self._image = solution.images[0]
        self._deviation = deviation
        if differentiate:
            self.jacobian = Jacobian(lambda r: method.repeat(r, solution.iterations), rhs)

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        return self.jacobian.forward(self.encoding.noise_normal(self.jacobian.transposed(probes)))

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        return self.jacobian.forward(torch.stack([self.encoding.adjoint(data) for data in noise]))

    def replicas(self, noise: Tensor, accuracy: float) -> Tensor:
        noisy = (self._rhs + self._deviation * self.encoding.adjoint(data) for data in noise)
        images = torch.cat([self._method.solve(rhs[None]).images for rhs in noisy])
        return (images - self._image) / self._deviation

    def exact_variance(self) -> None:
        return None
