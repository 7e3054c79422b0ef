"""Compressed sensing with total variation, and its noise.

    x = argmin ½‖W^½(Ax - b)‖² + λ'‖∇x‖₁,    with M scaled to norm 1
    Σ = σ² J Jᵀ,    with J = ∂x/∂b at the measured data

The objective is that of the paper's section 3.2.3, with density weights. Σ is the first-order
covariance of its section 2.2.5. J is linear only over the real numbers, hence Jᵀ for its Jᴴ.
"""

import functools
import math
import threading

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.notices import Notices
from ..encoding.interface import Encoding
from ..settings import ReconSettings
from ..solvers.fista import fista
from ..solvers.solution import Solution
from ..solvers.total_variation import DUAL_STEPS, TotalVariationProx
from ..variance.interface import Domain, Propagation
from ..variance.jacobian import Jacobian

# Empirical: with this λ, a real brain at R = 4 is as close to the truth as BART's best image.
_DEFAULT_LAMBDA = 0.002
_BRIGHTEST = 0.01  # the share of the support whose mean is the robust peak
_IMAGES_HELD = 16  # float32 images' worth of spectra and weights, roughly
_GRAPH_BYTES = 12  # for each voxel, axis and dual step: a real and a complex factor


def total_variation(
    encoding: Encoding, settings: ReconSettings
) -> tuple["TotalVariation", Notices]:
    lambda_ = _DEFAULT_LAMBDA if settings.lambda_ is None else settings.lambda_
    return TotalVariation(encoding, lambda_, settings.tolerance, settings.max_iterations), ()


class TotalVariation:
    """A `Solver`. λ' = `lambda_` × a robust peak of the adjoint image."""

    linear = False
    has_closed_form = False

    def __init__(
        self, encoding: Encoding, lambda_: float, tolerance: float, max_iterations: int
    ) -> None:
        self.encoding = encoding
        self.lambda_ = lambda_
        self.nbytes = _IMAGES_HELD * encoding.sensitivity.nbytes
        self._tolerance = tolerance
        self._max_iterations = max_iterations

    def solve(self, rhs: Tensor) -> Solution:
        """For one adjoint image (1, z, y, x)."""
        return self._iterate(rhs, self._peak(rhs), self._tolerance, self._max_iterations)

    def propagation(self, rhs: Tensor, solution: Solution, deviation: float) -> Propagation:
        return TvNoise(self, rhs, solution, deviation)

    def repeat(self, rhs: Tensor, iterations: int) -> Tensor:
        """The image (z, y, x) of `solve`, with λ' and the number of iterations held fixed."""
        return self._iterate(rhs[None], self._peak(rhs.detach()), 0, iterations).images[0]

    def _peak(self, rhs: Tensor) -> float:
        """The mean magnitude of the brightest voxels, or 1 for an image that is all zero."""
        count = math.ceil(_BRIGHTEST * int(self.encoding.support.sum()))
        return float(rhs.abs().flatten().topk(count).values.mean()) or 1.0

    def _iterate(self, rhs: Tensor, peak: float, tolerance: float, iterations: int) -> Solution:
        normal, norm = self.encoding.normal, self.encoding.norm
        prox = TotalVariationProx(self.encoding.support, self.lambda_)
        found = fista(lambda x: normal(x).div_(norm), rhs / peak, prox, tolerance, iterations)
        return Solution(found.images * (peak / norm), found.converged, found.iterations)


def jacobian_bytes(encoding: Encoding, iterations: int) -> int:
    """The memory that torch's graph of that many FISTA iterations needs."""
    axes = sum(size > 1 for size in encoding.support.shape)
    return _GRAPH_BYTES * encoding.support.numel() * axes * DUAL_STEPS * iterations


class TvNoise:
    """Σ = J Jᵀ at the measured data. With G = ∂x/∂(AᴴWb), that is G M₂ Gᵀ.

    `deviation` is the true σ, which replicas need.
    """

    linear = False

    def __init__(
        self,
        method: TotalVariation,
        rhs: Tensor,
        solution: Solution,
        deviation: float,
    ) -> None:
        self.encoding = method.encoding
        self._method = method
        self._rhs = rhs
        self._image = solution.images[0]
        self._deviation = deviation
        self._iterations = solution.iterations
        self._needed = jacobian_bytes(self.encoding, solution.iterations)
        self._jacobian: Jacobian | None = None
        self._lock = threading.Lock()  # several threads may ask for the Jacobian at once
        self.can_probe = self._needed <= self.encoding.compute.memory // 2
        self.domain = Domain.of(self.encoding)

    @property
    def jacobian(self) -> Jacobian:
        if not self.can_probe:
            raise InputError(
                f"the Jacobian of this TV reconstruction needs {self._needed / 1e9:.1f} GB, over "
                "half of the free memory; use noise_map.estimator=pmr"
            )
        with self._lock:
            if self._jacobian is None:
                repeat = functools.partial(self._method.repeat, iterations=self._iterations)
                self._jacobian = Jacobian(repeat, self._rhs)
            return self._jacobian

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
